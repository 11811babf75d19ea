"""A start at a given model, with the duals and the rho that hold it there if it is optimal."""

from __future__ import annotations

import dataclasses

import tensorly as tl

from .._arrays.linalg import run_max
from .._backend import Tensor, compiled, place, read
from .._solver.driver import advance
from .._solver.initialisation import hard_projection, state_from_model
from .._solver.measures import component_sizes, measure_mode
from .._solver.problem import Mode, Problem
from .._solver.record import Record
from .._solver.state import Factors, State


@dataclasses.dataclass(frozen=True)
class WarmStart:
    settling_steps: int = 6
    """Operators that search do so once in a step, so the duals settle over several steps."""
    settling_iterations: int = 16
    """Each of those steps has so many inner iterations. About 100 bring the duals to rest."""
    trial_steps: int = 12
    """So many steps are enough for an unstable split to show."""
    boosts: tuple[int, ...] = (1, 8, 64, 512, 4096)
    """The boosts of mode 1's rho to try. They are coarse, as the schedule goes on from there."""
    feasible: float = 1e-3
    """A model that is further from its constraints has to get worse, which is no drift."""
    drift: float = 1e-6
    """This relative rise of the objective shows a split to be unstable."""

    def at(self, problem: Problem, factors: Factors) -> State:
        """Mode 1's rho is the least at which a short trial does not drift away from the model."""
        start = state_from_model(problem, factors)
        plain = self._settled(problem, start)
        if not problem.modes[1].terms or problem.modes[1].fixed:
            return plain
        objective, violation = read(_as_given(problem, start))
        for boost in self.boosts if violation <= self.feasible else ():
            boosts = place([[[[1]]], [[[boost]]], [[[1]]]], problem.like)
            boosted = start._replace(schedule=start.schedule._replace(boost=boosts))
            state = plain if boost == 1 else self._settled(problem, boosted)
            (trial,) = advance(problem, state, [Record()], self.trial_steps)
            if trial.record.current.objective <= (1 + self.drift) * objective:
                return state
        return plain

    def _settled(self, problem: Problem, state: State) -> State:
        """The state with the duals that ADMM finds while its values are held."""
        requests = _with_counts(state.requests, place(self.settling_iterations, problem.like))
        values = [own.value for own in state.model.modes]
        for _ in range(self.settling_steps):
            (stepped,) = advance(problem, state._replace(requests=requests), [Record()], 1)
            modes = tuple(map(Mode.with_value, problem.modes, stepped.state.model.modes, values))
            state = state._replace(model=state.model._replace(modes=modes))
        return state


@compiled
def _with_counts(requests: Tensor, count: Tensor) -> Tensor:
    return tl.concatenate([0 * requests[:3] + count, requests[3:]], axis=0)


@compiled
def _as_given(problem: Problem, state: State) -> tuple[Tensor, Tensor]:
    """The objective of a new state, and its relative distance from the hard constraints."""
    objective, distances = state.measures.objective, []
    for mode, own, size in zip(problem.modes, state.model.modes, state.sizes, strict=True):
        objective = objective + measure_mode(mode, own, None, size).penalty
        excess = hard_projection(mode.terms, own.value) - own.value
        distances.append(run_max(component_sizes(excess)) / size)
    return objective, tl.sqrt(tl.max(tl.stack(distances)))
