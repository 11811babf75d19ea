"""Our momentum beside Anderson acceleration, a line search and no extrapolation at all.

Each takes the place of `extrapolate` in the same step, under the same safeguard, and without the
corrections. Steps are counted rather than timed, which flatters Anderson acceleration.
"""

import warnings
from unittest import mock

import numpy as np
from tqdm import tqdm

import tensorly_pf2admm as pf
from tensorly_pf2admm._arrays.layout import Stack
from tensorly_pf2admm._fit import task
from tensorly_pf2admm._solver import step
from tensorly_pf2admm._solver.acceleration import momentum

from . import reporting
from .problems import paper_problem, real_problems

MEMORY = 6
SEEDS = range(3)


def plain(problem, model, previous, age):
    return model


def line_search(problem, model, previous, age):
    """Bro's rule: every other step, stretched by the cube root of the count of good steps."""
    if age % 2 or age == 0:
        return model
    weight = age ** (1 / 3) - 1
    # A age of k gives the weight k / (k + 3).
    return momentum.extrapolate(problem, model, previous, 3 * weight / (1 - weight + 1e-12))


def stacks_of(factor):
    return factor.value, *factor.copies, *factor.duals


class Anderson:
    """Type II, on all copies and duals, each column weighted by its effect on the model."""

    def __init__(self):
        self.starts, self.ends = [], []

    def __call__(self, problem, model, previous, age):
        blocks = self._blocks(model)
        point = np.concatenate([block.ravel() for block in blocks] + [model.blueprint.ravel()])
        if age == 0 or len(self.starts[-1]) != len(point):
            self.starts, self.ends = [], []
        else:
            self.starts, self.ends = self.starts[-MEMORY - 1 :], [*self.ends[-MEMORY:], point]
        if len(self.ends) > 1:
            weights = self._weights(model)
            residuals = np.subtract(self.ends, self.starts)[:, : len(weights)] * weights
            mixture = np.linalg.lstsq(np.diff(residuals, axis=0).T, residuals[-1], rcond=1e-6)[0]
            point = point - mixture @ np.diff(self.ends, axis=0)
        self.starts.append(point)
        return self._rebuilt(model, np.split(point.copy(), np.cumsum([b.size for b in blocks])))

    @staticmethod
    def _blocks(model):
        return [b for f in model.factors for stack in stacks_of(f) for b in stack.blocks]

    @staticmethod
    def _weights(model):
        norms = [
            np.sqrt(sum(np.sum(b**2, axis=(0, 2)) for b in f.value.blocks)) for f in model.factors
        ]
        effects = [np.prod(norms[:mode] + norms[mode + 1 :], axis=0)[:, None] for mode in range(3)]
        return np.concatenate(
            [
                np.broadcast_to(effect, block.shape).ravel()
                for factor, effect in zip(model.factors, effects, strict=True)
                for stack in stacks_of(factor)
                for block in stack.blocks
            ]
        )

    @staticmethod
    def _rebuilt(model, parts):
        parts = iter(parts)

        def refilled(stacks):
            return tuple(
                Stack(tuple(next(parts).reshape(b.shape) for b in s.blocks)) for s in stacks
            )

        factors = [
            type(f)(*refilled([f.value]), refilled(f.copies), refilled(f.duals), f.rho)
            for f in model.factors
        ]
        return type(model)(tuple(factors), next(parts).reshape(model.blueprint.shape))


METHODS = {
    "momentum": lambda: momentum.extrapolate,
    "Anderson": Anderson,
    "line search": lambda: line_search,
    "none": lambda: plain,
}


def steps(problem, method, corrects=False):
    """The median number of iterations from the paper's random start."""
    counts = []
    for seed in SEEDS:
        with (
            mock.patch.object(step, "extrapolate", method()),
            mock.patch.object(task, "is_affordable", return_value=corrects),
        ):
            counts.append(problem.fit(init="random", n_iter_max=1000, random_state=seed)[1].n_iter)
    return int(np.median(counts))


def main():
    args = reporting.parser(__doc__, data=True).parse_args()
    problems = [paper_problem(setup, 0.33, 1, args.data) for setup in (1, 2, 3)]
    problems += [p for p in real_problems(args.data) if p.name in ("amino", "grape", "dryer")]
    warnings.simplefilter("ignore", pf.ConvergenceWarning)
    with reporting.threads(1):
        rows = [
            {"problem": problem.name}
            | {name: steps(problem, METHODS[name]) for name in METHODS}
            | {"momentum and corrections": steps(problem, METHODS["momentum"], corrects=True)}
            for problem in tqdm(problems)
        ]
    reporting.table(rows, args.out, "acceleration")


if __name__ == "__main__":
    main()
