"""The paper's setups and the real data sets, each with its constraints."""

from typing import Any, NamedTuple

import h5py
import numpy as np
import tensorly as tl

import tensorly_pf2admm as pf

FOLDERS = {1: "Non negativity", 2: "Laplacian", 3: "TV"}
# The paper's ridge and mode 1 strengths, for each setup and noise level.
STRENGTHS = {
    (1, 0.33): (0, 0),
    (1, 0.5): (0, 0),
    (2, 0.33): (0.1, 10),
    (2, 0.5): (0.01, 1000),
    (3, 0.33): (1, 30),
    (3, 0.5): (10, 10),
}
# The first scans of two windows with small peaks, and of two with large ones.
GCMS_WINDOWS = 60, 100, 210, 455


class Problem(NamedTuple):
    name: str
    slices: Any
    rank: int
    non_negative: tuple = (0, 1, 2)
    ridge: float = 0
    smooth: float = 0
    total_variation: float = 0
    truth: Any = None
    unimodal: bool = False

    @property
    def constraints(self):
        result = {mode: [pf.NonNegative()] * (mode in self.non_negative) for mode in range(3)}
        if self.ridge:
            result[0].append(pf.Ridge(self.ridge))
            result[2].append(pf.Ridge(self.ridge))
        if self.smooth:
            result[1].append(pf.Smooth(self.smooth))
        if self.total_variation:
            result[1].append(pf.TotalVariation(self.total_variation))
        if self.unimodal:
            result[1].append(pf.Unimodal())
        return result

    @property
    def squared_norm(self):
        return sum(np.nansum(matrix**2) for matrix in self.slices)

    def fit(self, **options):
        options = {"random_state": 0, "return_diagnostics": True, **options}
        return pf.parafac2_aoadmm(self.slices, self.rank, self.constraints, **options)

    def objective(self, weights, evolving, loadings):
        """The one function that scores every solver's factors."""
        total = self.ridge * (np.sum(weights**2) + np.sum(loadings**2))
        for matrix, a, b in zip(self.slices, weights, evolving, strict=True):
            steps = np.diff(b, axis=0)
            total += np.nansum((matrix - b * a @ loadings.T) ** 2)
            total += self.smooth * np.sum(steps**2) + self.total_variation * np.abs(steps).sum()
        return total


def factors_of(model):
    weights, (first, blueprint, loadings), projections = model
    return first * weights, [projection @ blueprint for projection in projections], loadings


def as_model(weights, evolving, loadings):
    """Any evolving factors, in the form that `factor_match_score` reads."""
    return None, (weights, np.eye(weights.shape[1]), loadings), list(evolving)


def paper_problem(setup, noise, number, folder=None):
    if folder is None:
        slices, truth = pf.simulate(setup, noise, random_state=number)
    else:
        slices, truth = _read(folder / "simulated_datasets" / FOLDERS[setup], number, noise)
    ridge, strength = STRENGTHS[setup, noise]
    return Problem(
        f"setup {setup}, eta {noise}",
        slices,
        3,
        (0, 1, 2) if setup == 1 else (0,),
        ridge,
        strength * (setup == 2),
        strength * (setup == 3),
        truth,
    )


def _read(folder, number, noise):
    # The files use the paper's names, in which modes 0 and 2 are swapped.
    with h5py.File(folder / f"{number:03d}.h5") as file:
        group = file["evolving_tensor"]
        weights, loadings = group["C"][:], group["A"][:]
        evolving = np.stack([group[f"B_{i:03d}"][:] for i in range(len(weights))])
        errors = file["noise"][:].astype(float).transpose(0, 2, 1)
    signal = evolving * weights[:, None] @ loadings.T
    slices = signal + noise * errors * np.linalg.norm(signal) / np.linalg.norm(errors)
    return slices, as_model(weights, evolving, loadings)


def large_problem():
    slices, _ = pf.simulate(1, shape=(40, 1000, 1000), rank=10, random_state=0)
    return Problem("40 x 1000 x 1000", slices, 10)


def real_problems(folder=None):
    """TensorLy's kinetic data, and the other four sets if the folder has them."""
    kinetic = tl.datasets.load_kinetic()
    cube = np.where(kinetic.missing_values_position, np.nan, kinetic.tensor)
    cube = np.delete(cube, kinetic.outlier_measurements_idx, axis=0)
    problems = [Problem("kinetic", cube.reshape(-1, 120, 60).transpose(0, 2, 1).copy(), 3)]
    if folder is None or not (folder / "real").is_dir():
        return problems

    def standardised(name, first_column):
        file = np.load(folder / "real" / f"{name}.npz")
        rows = file["X_concat"][:, first_column:]
        return np.split((rows - rows.mean(0)) / rows.std(0), np.cumsum(file["lengths"])[:-1])

    return [
        *problems,
        Problem("amino", np.load(folder / "real/amino.npz")["X"], 3),
        Problem("grape", np.load(folder / "real/hplc_dad_grape.npz")["X"], 4),
        Problem("etch", standardised("etch_machine", 2), 3, (0,)),
        Problem("dryer", standardised("batch_dryer", 0), 3, (0,)),
    ]


def gcms_window(folder, first):
    """35 scans of the ten GC-MS runs, with 452 masses."""
    return np.load(folder / "real/gcms_runs.npz")["X"][:, first : first + 35].astype(float)


def chromatograms(folder=None):
    """Real data with unimodal peaks, if the folder has it."""
    if folder is None or not (real := folder / "real").is_dir():
        return []
    scans = np.load(real / "lcms_faahko.npz")["X"].astype(float)
    window = scans[:4, 480:600]
    cases = [
        ("grape", np.load(real / "hplc_dad_grape.npz")["X"], 4),
        ("amino", np.load(real / "amino.npz")["X"], 3),
        ("LC-MS, 4 x 120 x 60", window[..., np.argsort(window.sum((0, 1)))[-60:]], 3),
        ("LC-MS, 12 x 80 x 401", scans[:, 200:280], 4),
        ("LC-MS, 12 x 120 x 401", scans[:, 360:480], 6),
    ]
    return [Problem(f"unimodal {name}", x, rank, unimodal=True) for name, x, rank in cases]
