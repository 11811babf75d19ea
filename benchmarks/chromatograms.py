"""Whole chromatograms: how many compounds `resolve_peaks` finds, and how good their areas are."""

import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np

import tensorly_pf2admm as pf
from tensorly_pf2admm.chromatography import resolve_peaks

from . import reporting
from .chromatogram_data import base_ions, chromatograms, scored
from .reporting import processor_timed

DESIGNS = {
    "drift of 1 width": {"drift": 1},
    "drift of 6 widths": {"drift": 6},
    "drift of 6 widths, tailing": {"drift": 6, "tailing": 1},
}


def resolved(runs, **options):
    return processor_timed(resolve_peaks, runs, verbose=False, **options)


def summary(scores, seconds):
    errors = np.concatenate([score.errors for score in scores])
    return {
        "found, %": 100 * np.mean([score.found for score in scores]),
        "least": 100 * min(score.found for score in scores),
        "true rows, %": 100 * np.mean([score.true for score in scores]),
        "median error, %": 100 * np.median(errors),
        "90th percentile": 100 * np.quantile(errors, 0.9),
        "s": np.median(seconds),
    }


def simulated(args):
    for kind in args.kinds:
        for name, design in DESIGNS.items():
            scores, seconds, are_off, are_flagged = [], [], [], []
            for seed in range(args.first_seed, args.first_seed + args.seeds):
                runs, truth = chromatograms(kind, [seed, len(name)], **design)
                time, table = resolved(runs)
                scores.append(scored(table.areas, table.spectra, table.apexes, truth))
                seconds.append(time)
                # A row is off if it is no compound, or some area misses by a tenth of the largest.
                compounds, rows = scores[-1].pairs
                misses = np.abs(table.areas[:, rows] - truth.areas[:, compounds]).max(axis=0)
                is_off = np.ones(len(table), bool)
                is_off[rows] = misses > truth.areas[:, compounds].max(axis=0) / 10
                are_off.append(is_off)
                are_flagged.append(table.flags != "")
            is_off, is_flagged = np.concatenate(are_off), np.concatenate(are_flagged)
            flagged = {
                name: f"{is_flagged[own].sum()} of {own.sum()}"
                for name, own in [("off rows flagged", is_off), ("good rows flagged", ~is_off)]
            }
            yield {"spectra": kind, "runs": name} | summary(scores, seconds) | flagged


def length(args):
    for n_rows in 1500, 15000:
        runs, truth = chromatograms("mass", args.first_seed, n_rows=n_rows)
        time, table = resolved(runs)
        score = scored(table.areas, table.spectra, table.apexes, truth)
        yield {"scans": n_rows} | summary([score], [time])


def by_pymassspec(python, runs, seconds):
    """Its processor time, and its aligned table as areas, spectra and apexes."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "runs.npz"
        np.savez(path, runs=runs, seconds=seconds)
        script = Path(__file__).with_name("pymassspec_peer.py")
        subprocess.run([python, script, path], check=True, stdout=subprocess.DEVNULL)
        with np.load(path) as table:
            return float(table["time"]), table["areas"], table["spectra"], table["apexes"]


def peer(args):
    runs, truth = chromatograms("mass", args.first_seed)
    time, table = resolved(runs)
    found = {"ours": (time, table.areas, table.spectra, table.apexes)}
    if args.peer_python:
        found["PyMassSpec"] = by_pymassspec(args.peer_python, runs, np.arange(len(runs[0])) * 1.0)
    for name, (time, *parts) in found.items():
        yield {"by": name} | summary([scored(*parts, truth)], [time])


def gcms(args):
    data = np.load(args.data / "real/gcms_runs.npz")
    runs, rows = data["X"].astype(float), np.arange(data["X"].shape[1]) * 1.0
    time, table = resolved(runs)
    found = {"ours": (time, table.areas, table.spectra, table.times, table.flags)}
    if args.peer_python:
        time, areas, spectra, apexes = by_pymassspec(args.peer_python, runs, rows)
        found["PyMassSpec"] = time, areas, spectra, np.median(apexes, axis=0), [""] * len(areas.T)
    ions = base_ions(runs)
    for name, (time, areas, spectra, times, flags) in found.items():
        errors, is_flagged = [], []
        for ion in ions:
            # The peak is the row near that time that has most of the ion.
            in_ion = areas * spectra[ion.column] * (np.abs(times - ion.row) < 2.5)
            peak, is_clear = in_ion.sum(axis=0).argmax(), ion.areas > ion.areas.max() / 10
            errors.append(np.abs(in_ion[is_clear, peak] / ion.areas[is_clear] - 1))
            is_flagged.append(bool(flags[peak]))
        usual, worst = (np.array(list(map(each, errors))) for each in (np.median, np.max))
        yield {
            "by": name,
            "rows": len(times),
            "base ions": len(ions),
            "median run within 10%": np.sum(usual <= 0.1),
            "the rest, flagged": np.sum(np.array(is_flagged)[usual > 0.1]),
            "worst run within 10%": np.sum(worst <= 0.1),
            "within 25%": np.sum(worst <= 0.25),
            "median error, %": 100 * np.median(usual),
            "s": time,
        }


def hplc(args):
    data = np.load(args.data / "real/knoevenagel_whole.npz")
    ends = np.cumsum(data["lengths"])[:-1]
    runs, minutes = (
        np.split(data[name].astype(float), ends) for name in ("X_concat", "minutes_concat")
    )
    time, table = resolved(runs, times=minutes)
    inside = (table.times > 0.95) & (table.times < 1.04)
    print(
        f"{len(table)} rows in {time:.0f} s, of which from 0.95 to 1.04 min: {table.times[inside]}"
    )

    # The window chosen by eye loses the line between its ends, and has its known rank.
    kept = [(at > 0.94) & (at < 1.06) for at in minutes]
    window = [run[rows] for run, rows in zip(runs, kept, strict=True)]
    window = [part - np.linspace(part[0], part[-1], len(part)) for part in window]
    one_peak = {0: "non_negative", 1: ["non_negative", "unimodal"], 2: "non_negative"}
    times = [at[rows] for at, rows in zip(minutes, kept, strict=True)]
    model = pf.parafac2_aoadmm(window, 3, one_peak, coupling="shape", times=times, random_state=0)
    is_known = (data["kind"] != "reaction") & ~data["is_faulty"]
    standards = np.where(is_known[:, None], data["concentrations_mM"], np.nan)
    for name, source in ("whole runs", table), ("a window by eye", model):
        errors = np.abs(pf.calibrate(source, standards).amounts - standards)
        worst = [
            np.max(own[x > 0] / x[x > 0]) for own, x in zip(errors.T, standards.T, strict=True)
        ]
        yield {"from": name} | {
            f"worst standard of {k + 1}, %": 100 * x for k, x in enumerate(worst)
        }


PARTS = {part.__name__: part for part in (simulated, length, peer, gcms, hplc)}


def main():
    parser = reporting.parser(__doc__, data=True)
    parser.add_argument("--only", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--kinds", nargs="+", choices=["mass", "broad"], default=["mass", "broad"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--peer-python", help="a Python that has PyMassSpec")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    with reporting.threads(1):
        # The first call compiles or loads the kernels.
        resolved(chromatograms("mass", 0, n_rows=150)[0])
        for name in args.only:
            if args.data or name not in ("gcms", "hplc"):
                reporting.table(list(PARTS[name](args)), args.out, f"chromatograms_{name}")


if __name__ == "__main__":
    main()
