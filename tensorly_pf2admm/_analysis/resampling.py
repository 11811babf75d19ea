"""Intervals for the loadings C, from refits to slices that are drawn with replacement.

What is drawn is a *unit*: one slice, or a whole group of slices. With ``c`` a loading of the model
and ``c*`` the same loading in each resample, the interval is

    c ± t(n − 1) √(n / (n − 1) · mean (c* − c)²),

where n is the number of units that the component effectively rests on. The percentiles of ``c*``
would be too narrow with a few dozen units, as they allow neither for that factor nor for Student's
tails, and they would need several times as many resamples to be steady.

Noise also biases the loadings, which resampling cannot show. `replicas.py` estimates that bias, and
each interval is lengthened on the side where the bias puts the truth.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
import scipy.special

from .._arrays.checks import MOST_REPEATS, check_integer, check_level, check_random_state
from .._arrays.findings import Finding, collecting, message_of, subject, warn_of
from .._arrays.labels import Axis, taken
from .._arrays.public import PickledByPublicName
from .._fit.new_slices import all_placed
from .._fit.tables import as_table, text_table
from .._inputs.arrangement import OnHost
from .._inputs.init import HostModel, read_model
from .._inputs.options import Options
from .._inspection.components import unit_rows
from ..constraints._fusion import traits_of
from ..constraints._resolve import PerMode, for_some_slices, matched_to, parse_constraints
from .alignment import paired, remembered_coupling
from .batch import Study, job_runner
from .refits import Refit, read_like_model, steps_needed
from .replicas import noise_scale
from .units import Units

_BIAS_MARGIN = 2
"""An interval allows for this multiple of the bias in the replicas. They show only about two thirds
of it, as noise has filled in the zeros of the fitted profiles, where most of the bias arises."""
_RESAMPLES_FOR_PAIR = 50
"""There is a pair of replicas for every so many resamples, which adds 4% to the work."""
_MOST_PAIRS = 8
"""More pairs than this would hardly change the estimated bias."""
_PILOTS = 6
"""So many resamples are fitted until they converge, to show how many steps the others need."""
_MOST_DENSE_ENTRIES = 2 * 10**7
"""Sparse slices get replicas up to this many entries, which take 160 MB for each dense copy."""
_RELIABLY = 0.95
"""A component's stability is the congruence that this share of the resamples reaches."""
_STABLE = 0.9
"""The least stability of a component that is the same in all resamples, as in `select_rank`."""
_SAME_LOSS = 1e-3
"""Refitting a converged model changes its loss by far less than this share."""
_SAME_LOADINGS = 0.25
"""Nor does it move a column of C by this share of its intervals' half width."""
_RESOLVED = 1e-4
"""A unit column of C that moves by less than this has only converged a little further."""
_MOST_UNCONVERGED = 0.05
"""Up to this share of the resamples may run out of iterations without a warning."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(metaclass=PickledByPublicName):
    """The result of `bootstrap`. The components and the columns are in the model's order.

    Attributes
    ----------
    loadings : ndarray of shape (columns, rank)
        The model's ``C``, with each component scaled to unit norm.
    lower, upper : ndarray of shape (columns, rank)
        The ends of each loading's interval. Each interval holds on its own, not all at once.
    samples : ndarray of shape (resamples, columns, rank)
        The loadings of each resample, in the model's order and signs.
    stability : ndarray of shape (rank,)
        For each component, the congruence with the model's loadings that 95% of the resamples
        reach. It is near 1 if the component always comes back, and under 0.9 gives a warning.
    level : float
    findings : tuple of Finding

    Examples
    --------
    >>> slices, _ = simulate(1, noise=0.1, rank=2, random_state=0)
    >>> model = parafac2_aoadmm(slices, 2, "non_negative", random_state=0)
    >>> found = bootstrap(slices, model, "non_negative", n_resamples=10, verbose=False)
    >>> found.samples.shape
    (10, 20, 2)
    """

    loadings: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    samples: np.ndarray
    stability: np.ndarray
    level: float
    findings: tuple[Finding, ...]
    _columns: tuple[Any, ...]
    """The columns' labels, as `Axis.stored` gives them."""

    @property
    def message(self) -> str:
        """The texts of all findings."""
        return message_of(self.findings)

    def to_frame(self) -> Any:
        """Return a DataFrame with a row for each column, and three columns for each component."""
        fields = {"loading": self.loadings, "lower": self.lower, "upper": self.upper}
        columns = {
            (r, name): values[:, r]
            for r in range(len(self.stability))
            for name, values in fields.items()
        }
        return as_table(columns, Axis(*self._columns))

    def __repr__(self) -> str:
        n_clear = np.sum((self.lower > 0) | (self.upper < 0), axis=0)
        table = {
            "component": range(len(self.stability)),
            "stability": [f"{congruence:.3f}" for congruence in self.stability],
            "widest_interval": np.max(self.upper - self.lower, axis=0),
            "intervals_without_zero": [f"{count} of {len(self.loadings)}" for count in n_clear],
        }
        title = f"{100 * self.level:g}% intervals from {len(self.samples)} resamples"
        return f"{title}\n{text_table(table)}\n{self.message}".rstrip()


def bootstrap(
    tensor_slices: Any,
    decomposition: Any,
    constraints: Any = None,
    *,
    n_resamples: int = 200,
    level: float = 0.95,
    groups: Any = None,
    mask: Any = None,
    entry_weights: Any = None,
    loss: Any = None,
    n_jobs: int | None = None,
    random_state: Any = None,
    verbose: bool = True,
    **options: Any,
) -> Bootstrap:
    """Find intervals for a model's loadings, by refitting it to resamples of the slices.

    The intervals say how much ``C`` would vary if the study were repeated with other slices. They
    also allow for the bias that noise causes, which a few refits to simulated data estimate. They
    leave out any error of the model itself, as from a wrong rank or a wrong constraint.

    Pass the constraints, the mask, the weights, the loss and a numeric `coupling` just as you did
    to the fit. The model is first refitted to all the slices, with a warning if that changes it.

    Parameters
    ----------
    tensor_slices : 3-way tensor, or sequence or dict of matrices
    decomposition : Parafac2Tensor
        Their model. It remembers the centring, the times, the limits of `Censored` and
        ``coupling="shape"``, so those need not be repeated.
    constraints : optional
        Those of the fit.
    n_resamples : int, default 200
    level : float, default 0.95
        The chance that an interval covers its loading.
    groups : sequence, Series or dict, optional
        A label for each slice, if slices are not independent, such as one person's trials. Slices
        with the same label are then drawn together.
    mask, entry_weights, loss : optional
        Those of the fit.
    n_jobs : int, optional
        How many fits joblib runs at once, or -1 for one on each core.
    random_state : int, numpy RandomState or Generator, optional
        Seeds the resamples. The result does not depend on `n_jobs`.
    verbose : bool, default True
        Whether to draw a progress bar.
    **options
        For `parafac2_aoadmm`, such as `coupling`. Every refit starts from the model, so `init` and
        `n_init` have no effect. Unless you give `tol` or `feasibility_tol`, a resample stops once
        its error is small beside the differences between resamples.

    Returns
    -------
    Bootstrap

    Warns
    -----
    UserWarning
        If there are under ten slices or groups, if a component is unstable, or if the model is not
        the one that these arguments give.

    Examples
    --------
    >>> slices, _ = simulate(1, noise=0.1, rank=2, random_state=0)
    >>> model = parafac2_aoadmm(slices, 2, "non_negative", random_state=0)
    >>> found = bootstrap(slices, model, "non_negative", n_resamples=10, verbose=False)
    >>> bool(found.stability.min() > 0.99)
    True
    """
    n_resamples = check_integer("n_resamples", n_resamples, 2, MOST_REPEATS)
    level, rng = check_level(level), check_random_state(random_state)
    with collecting() as noted:
        data, model, loss = read_like_model(
            tensor_slices, decomposition, mask, entry_weights, loss, options.pop("times", None)
        )
        parsed = matched_to(parse_constraints(constraints), data.labels)
        units = Units.of(data, groups)
        study = _study(data, model, parsed, {**options, "loss": loss})
    draws, rank = [units.drawn(rng) for _ in range(n_resamples)], len(model.weights)

    refit = Refit.of(study, data, model, options)
    replicas = []
    n_entries = sum(length * width for length, width in model.shapes)
    if scipy.sparse.issparse(data.slices[0]) and n_entries > _MOST_DENSE_ENTRIES:
        text = (
            "The slices are too large to be simulated as dense ones, so the intervals do not allow "
            "for the bias that noise causes, above all under constraints on mode 1."
        )
        noted.append(Finding("bias_left_out", text, bool(parsed[1])))
    else:
        n_pairs = min(-(-n_resamples // _RESAMPLES_FOR_PAIR), _MOST_PAIRS)
        scale = noise_scale(refit.comparison)
        for seed in rng.randint(2**31, size=n_pairs).tolist():
            replicas += [functools.partial(refit.of_replica, scale, seed, x) for x in (False, True)]
    # Tolerances that the user has set hold for every resample.
    n_pilots = 0 if n_resamples <= _PILOTS or {"tol", "feasibility_tol"} & set(options) else _PILOTS
    with job_runner(n_resamples + len(replicas), n_jobs, verbose, "Resampling") as run:
        pilots = run([functools.partial(refit.of_pilot, members) for members in draws[:n_pilots]])
        refit = refit._replace(fewest_steps=steps_needed(pilots, refit.loadings))
        resamples = [functools.partial(refit.of_resample, members) for members in draws[n_pilots:]]
        refitted, converged, _ = zip(*pilots, *run(resamples + replicas), strict=True)

    # From here on, loadings are (rank, columns). They are paired in the units in which the fit
    # weighs the columns, or a column with large values would decide alone.
    loadings, scales = unit_rows(model.factors[2].T), study.column_scales
    aligned, congruences = [], []
    for own in refitted:
        order, cosines = paired(unit_rows(loadings * scales), unit_rows(own * scales))
        aligned.append(own[order] * np.where(cosines < 0, -1, 1)[:, None])
        congruences.append(np.abs(cosines))
    samples, of_replicas = np.split(np.array(aligned), [n_resamples])
    stability = np.quantile(congruences[:n_resamples], 1 - _RELIABLY, axis=0)

    counts = np.maximum(units.effective_counts(model), 2)
    deviations = np.sqrt(np.mean((samples - loadings) ** 2, axis=0) * counts / (counts - 1))
    half_widths = scipy.special.stdtrit(counts - 1, (1 + level) / 2) * deviations
    # The replicas are made from the refitted model, so its loadings are their truth.
    bias = _BIAS_MARGIN * (of_replicas.mean(axis=0) - refit.loadings) if len(of_replicas) else 0
    least = np.full((rank, 1), -1.0)
    for constraint, components in all_placed(parsed[2], rank):
        if traits_of(constraint).non_negative:
            least[list(components)] = 0
    lower = np.maximum(loadings - half_widths - np.maximum(bias, 0), np.minimum(least, loadings))
    upper = np.minimum(loadings + half_widths - np.minimum(bias, 0), np.maximum(loadings, 1))

    findings = [
        *_other_model(refit, loadings, half_widths),
        *units.doubts(data.labels.columns, parsed, rank),
        *_doubts_of_resamples(stability, np.array(converged), bool(study.options["tol"])),
        *noted,
    ]
    # What the fit itself warns of holds for the intervals too. Above all, a refit cannot leave a
    # component that the data does not settle, so its intervals would look narrow.
    findings += [each for each in refit.findings if each.is_warning and each not in findings]
    warn_of(findings)
    # The fits had the columns in the data's order, which labels may have made unlike the model's.
    columns, wanted = data.labels.columns, read_model(decomposition, "decomposition").labels.columns
    places = columns.positions_of(wanted) if columns.holds(wanted) else None
    loadings, lower, upper, samples = (
        taken(each.mT, places, axis=-2) for each in (loadings, lower, upper, samples)
    )
    labels = columns.taken(places).stored
    return Bootstrap(loadings, lower, upper, samples, stability, level, tuple(findings), labels)


def _study(data: OnHost, model: HostModel, constraints: PerMode, options: dict[str, Any]) -> Study:
    """What all the refits have in common, once the arguments are known to allow resampling."""
    if options.get("coupling") is None:
        options["coupling"] = remembered_coupling(model)
    if options["coupling"] is None and not model.is_orthonormal:
        raise ValueError(
            "decomposition was fitted with a coupling, as its projections are not orthonormal. "
            "Pass the same one here: the fit's Diagnostics.coupling has it."
        )
    if for_some_slices(constraints, range(len(data.slices))) is None:
        raise ValueError(
            "constraints holds one that needs all the slices in their order, such as a basis or a "
            "graph on mode 0, so the slices cannot be resampled."
        )
    fixed_modes = options.pop("fixed_modes", None)
    study = Study.of(data, options | {"init": "auto", "n_init": 1}, "bootstrap").with_options(
        rank=len(model.weights), constraints=dict(enumerate(constraints)), fixed_modes=fixed_modes
    )
    if 2 in Options.check(**study.options | {"init": model[:3]}).fixed_modes:
        raise ValueError("fixed_modes holds mode 2, so the loadings cannot vary between resamples.")
    return study


def _other_model(refit: Refit, loadings: np.ndarray, half_widths: np.ndarray) -> Iterator[Finding]:
    moves = np.linalg.norm(refit.loadings - loadings, axis=1)
    allowed = np.maximum(_SAME_LOADINGS * np.linalg.norm(half_widths, axis=1), _RESOLVED)
    if refit.loss_change > _SAME_LOSS or (moves > allowed).any():
        text = (
            "decomposition is not the model that these arguments give, so the intervals are not "
            f"its own: refitting it changes the loss by {refit.loss_change:.2%}, and a unit column "
            f"of C by {moves.max():.2g}. Pass the constraints, mask, entry_weights, loss and "
            "coupling that it was fitted with. If you have, let the fit converge further."
        )
        yield Finding("other_model", text, True)


def _doubts_of_resamples(
    stability: np.ndarray, converged: np.ndarray, has_tolerance: bool
) -> Iterator[Finding]:
    if unstable := np.flatnonzero(stability < _STABLE).tolist():
        text = (
            f"{subject(unstable)} unstable: in one resample of twenty, the congruence with the "
            f"model's loadings is {stability.min():.2f} or less. Such a component fits noise, or "
            "rests on a few slices. Do not interpret it, and try a lower rank."
        )
        yield Finding("unstable_components", text, True, tuple(unstable))
    if has_tolerance and not converged.all():
        text = (
            f"{np.sum(~converged)} of {len(converged)} refits did not converge. They may have "
            "stayed too near the model, which makes the intervals too narrow. Raise n_iter_max."
        )
        yield Finding("unconverged_fits", text, bool(np.mean(~converged) > _MOST_UNCONVERGED))
