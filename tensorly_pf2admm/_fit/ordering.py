"""One order and one choice of signs, so that two fits can be compared by eye.

``B_i diag(a_i) Cᵀ`` stays the same if the components are permuted, if a component changes its sign
in two modes, if a slice changes its sign in both ``a_i`` and ``P_i``, or if B is rotated against
the ``P_i``. This module makes those choices, as far as the constraints leave them open.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg
import tensorly as tl

from .._arrays.layout import Stack
from .._backend import Tensor, compiled, place
from .._inspection.components import Components
from .._solver.problem import Mode, Problem
from .._solver.state import Model, Variables


def in_order(problem: Problem, model: Model) -> Model:
    """The same model with its components largest first, and B symmetric but for its scale.

    Where signs are free, C's and then A's columns have their larger lobe positive, and each
    slice's amounts lean the way of the others'.
    """
    # A constraint that tells the components apart, such as `Known`, has already ordered them.
    if problem.has_places:
        return model
    first, second, _ = problem.modes
    (a, b, c), energies, _ = Components.of(problem, model.factors)
    slice_signs = np.ones(a.shape[1])
    is_separable = not (first.has("ties_rows") or second.has("couples_slices"))
    if is_separable and _is_sign_free(first) and _is_sign_free(second):
        slice_signs = _signs(np.linalg.svd(a, full_matrices=False)[2][0])

    # The last mode whose sign is free makes up for the flips of the others.
    signs = np.ones((3, problem.rank))
    skews = {2: np.sum(c**3, axis=1), 0: np.sum((a * slice_signs) ** 3, axis=1)}
    free = [mode for mode in (2, 0, 1) if _is_sign_free(problem.modes[mode])]
    for mode in free[:-1]:
        signs[mode] = _signs(skews[mode])
        signs[free[-1]] *= signs[mode]

    order = np.argsort(-energies, kind="stable")
    moves = (np.eye(problem.rank) * signs[:, None])[:, order]
    turn = scipy.linalg.polar(moves[1] @ b)[0].T
    like = problem.like
    flips = place(slice_signs[None, None, None], like, slice_axis=3)
    return _moved(problem, model, place(moves[:, None, None], like), flips, place(turn, like))


def permuted(problem: Problem, model: Model, order: np.ndarray) -> Model:
    """The same model with its components in this order, and no other change."""
    like, identity = problem.like, np.eye(problem.rank)
    moves = place(np.tile(identity[order], (3, 1, 1, 1, 1)), like)
    flips = place(np.ones((1, 1, 1, len(problem.data.layout.lengths))), like, slice_axis=3)
    return _moved(problem, model, moves, flips, place(identity, like))


def _is_sign_free(mode: Mode) -> bool:
    return not (mode.is_non_negative or mode.has("signed"))


def _signs(values: np.ndarray) -> np.ndarray:
    return np.where(values < 0, -1.0, 1.0)


@compiled
def _moved(problem: Problem, model: Model, moves: Tensor, flips: Tensor, turn: Tensor) -> Model:
    """Apply each mode's signed permutation, each slice's sign, and a rotation of B's rows.

    They are `moves` ``(3, 1, 1, rank, rank)``, `flips` ``(1, 1, 1, slices)`` and `turn`
    ``(rank, rank)``.
    """
    signs = flips, problem.data.layout.spread(flips), flips[..., :1] * flips[..., :1]

    def moved(mode: int, variables: Variables) -> Variables:
        def move(stack: Stack) -> Stack:
            # Adding zero turns the -0.0 of a flip into 0.0.
            return stack.mixed(moves[mode]).scaled(signs[mode]).map(lambda block: block + 0.0)

        rho = tl.matmul(tl.abs(moves[mode]), variables.rho)
        return variables.moved(move).with_duals(move, rho)

    modes = tuple(moved(mode, variables) for mode, variables in enumerate(model.modes))
    return Model(modes, tl.matmul(tl.matmul(moves[1], model.blueprint), turn))
