"""The search of LDD+GAPS within Direct."""

import math

from mmdp_gym.planners.chance.direct.annealing import Outcome
from mmdp_gym.planners.chance.direct.searches.base import Search, Shared, Step
from mmdp_gym.planners.chance.direct.time_expanded_graph import TooLargeError
from mmdp_gym.planners.chance.incumbent import Incumbent
from mmdp_gym.planners.preallocation.safe_start import SafeStart, safe_start
from mmdp_gym.runtime.clock import Clock


class Preallocating(Search[Outcome | None]):
    """It wins where risk is nearly worthless, and it has a fair plan sooner than the others."""

    name = "preallocating"

    def __init__(self, shared: Shared, *, solves_exactly: bool) -> None:
        """With `solves_exactly`, a tiny problem goes to HiGHS."""
        super().__init__(shared)
        self._grants = shared.problem.n_agents * shared.problem.constraint_of.size
        self._is_tiny = solves_exactly and self._grants <= self._settings.proven_grants
        self._safe: SafeStart | None = None
        self._values: list[float] = []
        self._packing_failed = False
        self._last_start = -math.inf

    def potential(self, incumbent: Incumbent) -> float:
        safe = self._safe
        if not safe:
            is_needless = self._packing_failed and incumbent.best is not None and not self._is_tiny
            return -math.inf if is_needless else math.inf
        if self._is_tiny or not incumbent.best:
            return safe.bound
        return min(safe.bound, self._extrapolated(safe, incumbent))

    def next_steps(self, incumbent: Incumbent) -> list[Step[Outcome | None]]:
        return [self._step]

    def take(self, result: Outcome | None) -> None:
        if result:
            self._shared.starts.append(result)

    @property
    def least_work(self) -> float:
        """The first preallocation cannot be hurried. Later steps can end at any time."""
        if self._safe:
            return 0.0
        return self._settings.first_inductions * self._shared.type_work + self._settings.grant_work * self._grants

    @property
    def takes_much_memory(self) -> bool:
        return self._grants > self._settings.max_grants / 4

    def _extrapolated(self, safe: SafeStart, incumbent: Incumbent) -> float:
        settings = self._settings
        shared = self._shared
        values = self._values
        if len(values) <= shared.effort.trial_steps:
            if shared.is_timed or shared.team_work <= settings.large_team_work:
                return math.inf
            return incumbent.bound - (incumbent.bound - safe.value) / settings.trial_factor
        gain = settings.optimism * (values[-1] - values[max(1, len(values) - 1 - settings.recent_steps)])
        if safe.stage > 0:
            return safe.value + gain + shared.margin(incumbent) * settings.margin_per_stage**safe.stage
        exchanges = shared.effort.first_stage_gain * (incumbent.bound - incumbent.value)
        return safe.value + gain + exchanges + shared.mixing_gain

    def _step(self, incumbent: Incumbent, clock: Clock) -> Outcome | None:
        if self._grants > self._settings.max_grants:
            raise TooLargeError
        if not (safe := self._safe):
            self._begin(incumbent, clock)
            return None
        stage = safe.stage
        for _ in range(self._shared.effort.steps_at_a_time):
            with self._capped(clock, trails=safe.value < incumbent.value) as capped:
                self._improve(safe, capped)
            self._offer(safe, incumbent)
            if clock.stop or safe.stage > stage or not self.is_promising(incumbent):
                break
        return self._start_for_mixing(safe, incumbent) if self.is_done or safe.stage > stage else None

    def _begin(self, incumbent: Incumbent, clock: Clock) -> None:
        """Where use is mandatory and a greedy packing fails, HiGHS is asked next."""
        with self._capped(clock, trails=incumbent.best is not None) as capped:
            safe = safe_start(self._shared.problem, capped, ask_highs=self._packing_failed)
        if safe:
            self._offer(safe, incumbent)
            self._safe = safe
        else:
            self.is_done |= self._packing_failed
            self._packing_failed = True

    def _improve(self, safe: SafeStart, clock: Clock) -> None:
        if self._is_tiny:
            safe.solve_exactly(clock)
            self.is_done = True
        elif len(self._values) > self._shared.effort.most_steps:
            safe.conclude(clock)
            self.is_done = True
        else:
            safe.improve(clock)

    def _offer(self, safe: SafeStart, incumbent: Incumbent) -> None:
        self._values.append(safe.value)
        self.is_done |= safe.done
        if safe.value > incumbent.value:
            incumbent.consider(safe.policies(), None, verified=True)

    def _start_for_mixing(self, safe: SafeStart, incumbent: Incumbent) -> Outcome | None:
        reach = safe.value + self._shared.margin(incumbent) + self._shared.mixing_gain
        if reach < incumbent.value or safe.value <= self._last_start:
            return None
        self._last_start = safe.value
        return Outcome(safe.policies(), safe.value)
