"""How Direct shares its time among its searches.

A search goes on for as long as it might beat the best plan. The next step goes to the one that would then
have had the least time for its weight. So cheap searches come first, and one that stops gaining leaves its time to the
others.

Without a time limit, estimates stand in for the measured times, so that one seed gives one plan. LDD+GAPS then comes
last, as it would go on for long if it led.
"""

import math

import numpy as np

from mmdp_gym.planners.chance.direct.searches import Preallocating, Search, Shared, all_searches
from mmdp_gym.planners.chance.direct.settings import Settings
from mmdp_gym.planners.chance.direct.time_expanded_graph import TooLargeError
from mmdp_gym.planners.chance.incumbent import Incumbent
from mmdp_gym.runtime.status import Status


class SearchPortfolio:
    def __init__(
        self, incumbent: Incumbent, settings: Settings, restarts: int | None, rng: np.random.Generator
    ) -> None:
        self._settings = settings
        self._incumbent = incumbent
        self._clock = incumbent.clock
        self._restarts = restarts
        self._rng = rng
        self._is_timed = math.isfinite(self._clock.remaining)
        self._effort = (
            self._settings.quick
            if restarts == 0
            else self._settings.timed
            if self._is_timed
            else self._settings.untimed
        )
        self._leader: Search | None = None
        self._too_large: list[str] = []
        self._is_cut_short = False

    def run(self) -> tuple[Status, str]:
        """Why it ended, and a note on what was left undone."""
        incumbent = self._incumbent
        with incumbent.tolerating_failure():
            searches = all_searches(Shared(incumbent, self._settings, self._effort, self._restarts, self._rng))
            while not (self._clock.stop or incumbent.is_unbeatable):
                promising = [search for search in searches if self._is_promising(search)]
                seconds = self._clock.remaining if incumbent.best else math.inf
                timely = [search for search in promising if self._seconds(search.least_work) <= seconds]
                if not timely:
                    self._is_cut_short |= bool(promising)
                    break
                search = min(timely, key=self._turn)
                self._step(search, self._weight(search) / sum(map(self._weight, timely)))
        return self._ending()

    def _is_promising(self, search: Search) -> bool:
        best = self._incumbent.value
        effort = self._effort
        if search.is_done or search.potential == -math.inf:
            return False
        if not self._incumbent.best:
            return True
        is_needless = search.least_work > self._settings.costly_work and self._incumbent.gap < effort.costly_gap
        return not is_needless and search.potential > best + effort.least_gain * abs(best)

    def _turn(self, search: Search) -> float:
        if self._is_timed:
            return (search.spent + self._seconds(search.work)) / self._weight(search)
        is_last = isinstance(search, Preallocating) and self._incumbent.best is not None
        return math.inf if is_last else search.work_done + search.work

    def _weight(self, search: Search) -> float:
        return search.weight * (self._settings.leader_factor if search is self._leader else 1)

    def _step(self, search: Search, share: float) -> None:
        incumbent = self._incumbent
        before = self._incumbent.value
        estimate = self._seconds(search.work)
        if self._is_timed:
            clock = self._clock.within(max(share * self._clock.remaining, estimate))
        else:
            is_capped = incumbent.best is not None and search is not self._leader
            clock = self._clock.within(self._settings.max_seconds - search.spent if is_capped else None)
        search.work_done += search.work
        has_failed = True
        with incumbent.tolerating_failure():
            try:
                search.step(clock)
                has_failed = False
            except TooLargeError:
                if not clock.stop:
                    self._too_large.append(search.name)
        search.spent += clock.elapsed
        self._is_cut_short |= bool(clock.stop) or search.was_hurried
        if incumbent.value > before:
            self._leader = search
        search.is_done |= has_failed or bool(clock.stop and not self._is_timed and search is not self._leader)

    def _seconds(self, work: float) -> float:
        return work / self._settings.work_per_second

    def _ending(self) -> tuple[Status, str]:
        notes = []
        status = Status.CONVERGED
        if self._too_large and self._incumbent.gap > self._settings.quick.least_gain:
            room = "memory or in the time limit" if self._is_timed else "memory or in reasonable time"
            notes.append(f"{' and '.join(self._too_large)} would not fit in {room}, and might have earned more")
        if self._is_cut_short and self._is_timed:
            status = Status.TIME_LIMIT
        elif self._is_cut_short and not self._clock.stop:
            status = Status.ITERATION_LIMIT
            notes.append(
                f"a search was cut short after {self._settings.max_seconds:g} s; set time_limit to give it longer"
            )
        return self._clock.stop or status, "; ".join(notes)
