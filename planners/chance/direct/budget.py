"""How much each of Direct's searches may do. The size of the problem sets it, so that one seed gives one plan.

Work is counted in numbers read, of which a core reads nearly 1e9 a second.
"""

from dataclasses import dataclass
from itertools import cycle, islice

import numpy as np

from mmdp_gym.planners.chance.constraints import ChanceConstraints
from mmdp_gym.planners.chance.direct.annealing import Schedule

MAX_ROUND_WORK = 3e8
"""A team whose round of turns takes more is not annealed."""
QUICK_ROUNDS = 30

_RUN_WORK, _RESTART_WORK, _ROUND_OVERHEAD = 2e8, 3e8, 1e5
_MAX_ROUNDS, _MAX_RESTARTS = 300, 8
# What each restart in turn changes in the schedule.
_SHAKES: tuple[dict[str, float], ...] = (
    {"softness": 0.3, "loose_risk": 2.0, "ramp": 1.5},
    {},
    {"softness": 0.2, "noise": 0.4, "ramp": 1.5},
    {"softness": 0.3, "loose_risk": 2.0},
)
# A team whose round takes less than this is small: it gets long, noisy refinements.
_SMALL_WORK = 4e5
_HEAT, _MIN_LONG_STEPS, _MAX_LONG_STEPS = 0.15, 20, 100
# A larger team's refinements are quiet, and as many and as long as this work allows.
_REFINEMENT_WORK, _MAX_QUIET_STEPS, _MAX_REFINEMENTS = 6e8, 30, 3
# Under a joint alpha with more constraints than this a step's LP is slow, so the annealing gets the refinements' time.
_MANY_CONSTRAINTS, _FACTOR_WITHOUT_REFINEMENT = 64, 6
# With at most this many grants, one per agent, step and resource, the best preallocation is worth proving.
_FEW_GRANTS = 40
# Where no limit may take more risk than this, a preallocation with up to so many grants is a likely winner.
_LITTLE_RISK, _MANY_GRANTS = 1e-3, 20_000


@dataclass(frozen=True)
class SearchBudget:
    chance: ChanceConstraints
    restarts: int | None
    work: float
    """Of one round of turns; infinite if the team is too large for that."""

    @property
    def schedules(self) -> list[Schedule]:
        """For the restarts."""
        factor = _FACTOR_WITHOUT_REFINEMENT if self.refinements_are_slow else 1
        rounds = int(np.clip(min(factor * _RUN_WORK / self.work, self._decisions), QUICK_ROUNDS, _MAX_ROUNDS))
        affordable = min(round(factor * _RESTART_WORK / rounds / (self.work + _ROUND_OVERHEAD)), _MAX_RESTARTS)
        shakes = islice(cycle(_SHAKES), affordable if self.restarts is None else self.restarts)
        return [Schedule(rounds, **shake) for shake in shakes]

    @property
    def refinements(self) -> int:
        """The most annealed plans to refine."""
        return _MAX_REFINEMENTS if self.work * _MAX_QUIET_STEPS * _MAX_REFINEMENTS < _REFINEMENT_WORK else 1

    @property
    def exploration(self) -> tuple[int, float]:
        """A refinement's long steps, and their heat."""
        if self.refinements_are_slow:
            return 0, 0.0
        if self._is_small and self.restarts != 0:
            return int(np.clip(self._decisions, _MIN_LONG_STEPS, _MAX_LONG_STEPS)), _HEAT
        return min(int(_REFINEMENT_WORK / self.work), _MAX_QUIET_STEPS), 0.0

    @property
    def refinements_are_slow(self) -> bool:
        return bool(self.chance.joint and self.chance.at_risk.sum() > _MANY_CONSTRAINTS)

    @property
    def refinements_are_cheap(self) -> bool:
        return bool(self._is_small and self.chance.at_risk.sum() <= _MANY_CONSTRAINTS)

    @property
    def proves_preallocation(self) -> bool:
        return self._grants <= _FEW_GRANTS

    @property
    def waits_for_preallocation(self) -> bool:
        """Whether the search of LDD+GAPS finishes its first stage, however poor its first values are."""
        is_likely_winner = bool(self.chance.shares.max() < _LITTLE_RISK) and self._grants <= _MANY_GRANTS
        return self.restarts != 0 and (self._is_small or is_likely_winner)

    @property
    def _is_small(self) -> bool:
        return self.work < _SMALL_WORK

    @property
    def _grants(self) -> int:
        return self.chance.problem.n_agents * self.chance.problem.constraints.index.size

    @property
    def _decisions(self) -> int:
        """A tiny problem has little to search."""
        return 2 * self.chance.problem.n_agents * self.chance.problem.horizon
