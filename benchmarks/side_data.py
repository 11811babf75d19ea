"""What fusing the slices with `SideData` gains and costs, on simulations and two real studies."""

import warnings

import numpy as np
import scipy.optimize

import tensorly_pf2admm as pf

from . import reporting
from .reporting import processor_timed

RANK = 3
SLICE_NOISE = 1.5
TABLE_NOISE = 0.3
"""Both are relative to the signal's norm."""
N_FOLDS = 3
COMMON = 0.25
"""A taxon is kept if at least this share of the samples has it."""


def column_error(found, true):
    """The root mean square distance between matched unit columns."""
    units = [factor / np.linalg.norm(factor, axis=0) for factor in (found, true)]
    congruences = np.abs(units[0].T @ units[1])
    matched = congruences[scipy.optimize.linear_sum_assignment(congruences, maximize=True)]
    return np.sqrt(np.mean(np.maximum(2 - 2 * matched, 0)))


def noisy(clean, noise, rng):
    return clean + noise * np.sqrt(np.mean(clean**2)) * rng.standard_normal(clean.shape)


def table_for(factor, shape, rng, extra_rank=0):
    """A matrix or a CP array whose other factors are half zeros, like those of `simulate`."""
    scores = np.hstack([factor, factor.mean() * rng.standard_normal((len(factor), extra_rank))])
    others = [np.maximum(rng.standard_normal((n, scores.shape[1])), 0) + 0.05 for n in shape]
    clean = np.einsum("ir,jr->ij" if len(shape) == 1 else "ir,jr,kr->ijk", scores, *others)
    return noisy(clean, TABLE_NOISE, rng)


def unrelated(factor, rng):
    return pf.SideData(table_for(rng.uniform(size=factor.shape), (40,), rng))


def with_gaps(factor, rng):
    """Two thirds of the rows, a fifth of their entries missing, in uneven units and with levels."""
    values = (table_for(factor, (40,), rng) + 5) * 10 ** rng.uniform(-3, 3, 40)
    values[rng.uniform(size=values.shape) < 0.2] = np.nan
    rows = rng.permutation(len(values))[: 2 * len(values) // 3]
    return pf.SideData(values[rows], offset=True, labels=rows)


TABLES = {
    "matrix": lambda factor, rng: pf.SideData(table_for(factor, (40,), rng)),
    "non-negative matrix": lambda factor, rng: pf.SideData(
        table_for(factor, (40,), rng), constraints="non_negative"
    ),
    "three-way": lambda factor, rng: pf.SideData(table_for(factor, (10, 8), rng)),
    "matrix with its own component": lambda factor, rng: pf.SideData(
        table_for(factor, (40,), rng, extra_rank=1), extra_rank=1
    ),
    "matrix with gaps and units": with_gaps,
    "unrelated matrix": unrelated,
}


def timed_fit(slices, rank, constraints, seed):
    options = {"random_state": seed, "return_diagnostics": True}
    seconds, result = processor_timed(pf.parafac2_aoadmm, slices, rank, constraints, **options)
    return seconds, *result


def beside(constraints, mode, *tables):
    return constraints | {mode: [*constraints.get(mode, []), *tables]}


def warnings_of(diagnostics):
    return [finding.code for finding in diagnostics.findings if finding.is_warning]


def simulated(mode, shape, n_seeds):
    """The paper's first setup with far more noise, non-negative in every mode."""
    constraints = {i: ["non_negative"] for i in range(3)}
    studies = [pf.simulate(1, SLICE_NOISE, shape=shape, random_state=s) for s in range(n_seeds)]
    alone = [timed_fit(slices, RANK, constraints, s) for s, (slices, _) in enumerate(studies)]
    for name, make in TABLES.items():
        runs = []
        for seed, ((slices, truth), (before, plain, _)) in enumerate(
            zip(studies, alone, strict=True)
        ):
            true = truth.factors[mode]
            fusing = beside(constraints, mode, make(true, np.random.default_rng(seed)))
            seconds, model, diagnostics = timed_fit(slices, RANK, fusing, seed)
            errors = [column_error(each.factors[mode], true) for each in (plain, model)]
            runs.append(
                (*errors, errors[1] / errors[0], seconds / before, bool(warnings_of(diagnostics)))
            )
        errors, fused_errors, ratios, times, warned = np.transpose(runs)
        yield {
            "slices": " x ".join(map(str, shape)),
            "table": name,
            "error alone": np.median(errors),
            "fused": np.median(fused_errors),
            "median ratio": np.median(ratios),
            "worst ratio": ratios.max(),
            "warned": f"{warned.sum():.0f} of {n_seeds}",
            "median time ratio": np.median(times),
            "worst time ratio": times.max(),
        }


def unsettled(n_seeds):
    """A dilution series: two components keep one ratio, so any mixtures of them fit the slices."""
    tables = {
        "none": lambda true, rng: [],
        "matrix": lambda true, rng: [TABLES["matrix"](true, rng)],
        "three-way": lambda true, rng: [TABLES["three-way"](true, rng)],
        "a matrix for each component": lambda true, rng: [
            pf.OnComponents(pf.SideData(table_for(true[:, [r]], (20,), rng)), r) for r in range(2)
        ],
    }
    seconds_alone = {}
    for name, make in tables.items():
        runs = []
        for seed in range(n_seeds):
            rng = np.random.default_rng(seed)
            _, (_, (amounts, blueprint, true), projections) = pf.simulate(
                1, rank=2, random_state=seed
            )
            clean = np.array(projections) @ blueprint * amounts[:, None, :1] @ true.T
            slices = noisy(clean, TABLE_NOISE, rng)
            constraints = {0: "non_negative", 2: make(true, rng)}
            seconds, model, diagnostics = timed_fit(slices, 2, constraints, seed)
            is_open = "unsettled" in [finding.code for finding in diagnostics.findings]
            ratio = seconds / seconds_alone.setdefault(seed, seconds)
            runs.append((column_error(model.factors[2], true), is_open, ratio))
        errors, are_open, times = np.transpose(runs)
        yield {
            "table on mode 2": name,
            "median error of C": np.median(errors),
            "worst": errors.max(),
            "called unsettled": f"{are_open.sum():.0f} of {n_seeds}",
            "median time ratio": np.median(times),
            "worst time ratio": times.max(),
        }


def log_ratios(counts):
    """The centred log-ratios of the common taxa, which are along the last axis."""
    samples = counts.reshape(-1, counts.shape[-1])
    samples = samples[~np.isnan(samples).any(axis=1)]
    logs = np.log(counts[..., np.mean(samples > 0, axis=0) >= COMMON].astype(float) + 1)
    return logs - logs.mean(axis=-1, keepdims=True)


def positive_and_even(logs):
    """Each column over its deviation, from its first percentile.

    Centring would not do: PARAFAC2 cannot tell a slice from its negative.
    """
    logs = logs.astype(float)
    return (logs - np.nanpercentile(logs, 1, axis=(0, 1))) / np.nanstd(logs, axis=(0, 1))


def real_studies(folder):
    """Each study's name, slices and rank, its table, and the slice of each of the table's rows."""
    georgiou = np.load(folder / "real" / "georgiou_coupled.npz")
    slices = positive_and_even(np.log1p(georgiou["X"]))
    table, owners = log_ratios(georgiou["side_counts"]), georgiou["side_slice"]
    yield "georgiou: mediators, tooth microbiome", slices, 2, table, owners

    jakobsen = np.load(folder / "real" / "jakobsen_coupled.npz")
    # A mother with fewer visits than the rank has no profile to speak of.
    is_kept = np.sum(~np.isnan(jakobsen["milk_log_metabolites"]).all(axis=2), axis=1) >= RANK
    slices = positive_and_even(jakobsen["milk_log_metabolites"][is_kept])
    names = "bmi", "secretor", "lewis", "c_section", "whz_6m"
    tables = {
        "clinical values": np.column_stack([jakobsen[name] for name in names]).astype(float),
        "faecal microbiome": log_ratios(jakobsen["faeces_counts"]),
    }
    for name, table in tables.items():
        yield f"jakobsen: milk, {name}", slices, RANK, table[is_kept], np.arange(len(slices))


def held_out_shares(slices, rank, constraints, table, owners, weight):
    """The share of each column's variation that is predicted for slices that were held out."""
    folds = np.random.default_rng(0).permutation(len(slices)) % N_FOLDS
    left, total = np.zeros((2, *table.shape[1:]))
    for fold in range(N_FOLDS):
        training, new = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
        is_seen = np.isin(owners, training)
        labels = np.searchsorted(training, owners[is_seen])
        side = pf.SideData(table[is_seen], weight=weight, offset=True, labels=labels)
        estimator = pf.Parafac2AOADMM(rank, beside(constraints, 0, side), tol=1e-6, random_state=0)
        predicted = estimator.fit(slices[training]).predict_side_data(slices[new])
        rows = predicted[np.searchsorted(new, owners[~is_seen])]
        left += np.nansum((table[~is_seen] - rows) ** 2, axis=0)
        total += np.nansum((table[~is_seen] - np.nanmean(table[is_seen], axis=0)) ** 2, axis=0)
    return 1 - left / total


def real(folder, study):
    """With a weight of 0, the table is only regressed on the amounts of the unfused fit."""
    constraints = {0: ["non_negative"], 2: ["non_negative"]}
    for name, slices, rank, table, owners in real_studies(folder):
        if study not in name:
            continue
        for weight in (0, "auto"):
            side = pf.SideData(table, weight=weight, offset=True, labels=owners)
            seconds, model, diagnostics = timed_fit(slices, rank, beside(constraints, 0, side), 0)
            if weight == 0:
                before, plain, _ = timed_fit(slices, rank, constraints, 0)
            shares = held_out_shares(slices, rank, constraints, table, owners, weight)
            (found,) = diagnostics.side_data
            yield {
                "study": name,
                "weight": f"auto: {found.weight:.2g}" if weight else "0",
                "slices' error": diagnostics.errors[-1],
                "change of A": column_error(model.factors[0], plain.factors[0]),
                "mean explained": np.nanmean(found.explained_by_column),
                "mean held out": shares.mean(),
                "best column held out": shares.max(),
                "findings on it": ", ".join(
                    f.code for f in diagnostics.findings if "side" in f.code
                ),
                "time ratio": seconds / before if weight else None,
            }


def main():
    parser = reporting.parser(__doc__, data=True)
    parser.add_argument(
        "--only", default="", help="loadings, wide, amounts, unsettled, georgiou or jakobsen"
    )
    parser.add_argument("--seeds", type=int, default=8)
    args = parser.parse_args()
    tables = {
        "loadings": simulated(2, (20, 30, 20), args.seeds),
        "wide": simulated(2, (20, 15, 100), args.seeds),
        "amounts": simulated(0, (20, 30, 20), args.seeds),
        "unsettled": unsettled(args.seeds),
    }
    if args.data:
        tables |= {study: real(args.data, study) for study in ("georgiou", "jakobsen")}
    # The tables count the warnings.
    warnings.simplefilter("ignore", UserWarning)
    with reporting.threads(1):
        # The first call loads the compiled kernels, which must not count as a fit's time.
        pf.parafac2_aoadmm(pf.simulate(1, random_state=0)[0], RANK, "non_negative")
        for name, rows in tables.items():
            if args.only in name:
                reporting.table(list(rows), args.out, f"side_data_{name}")


if __name__ == "__main__":
    main()
