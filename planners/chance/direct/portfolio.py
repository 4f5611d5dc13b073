"""How Direct runs its searches side by side. Each goes on for as long as it might beat the best plan.

Without a time limit they work in rounds. Every step of a round begins from the same best plan, and their results are
taken in a fixed order once all have ended. So neither the number of cores nor their speed changes the plan.

With a time limit, each result is taken at once, and searches that lack a core take turns in equal shares.
"""

import math
from concurrent.futures import Future
from functools import partial
from typing import Any, Generic

from mmdp_gym.planners.chance.direct.searches.base import Result, Search, Shared, Step
from mmdp_gym.planners.chance.direct.searches.mixing import Mixing
from mmdp_gym.planners.chance.direct.searches.preallocating import Preallocating
from mmdp_gym.planners.chance.direct.searches.relaxing import Relaxing
from mmdp_gym.planners.chance.direct.searches.restarting import Restarting
from mmdp_gym.planners.chance.direct.searches.splitting import Splitting
from mmdp_gym.planners.chance.direct.settings import Settings
from mmdp_gym.planners.chance.direct.time_expanded_graph import TooLargeError
from mmdp_gym.planners.chance.incumbent import Incumbent
from mmdp_gym.runtime.clock import Clock
from mmdp_gym.runtime.cores import Tasks, side_by_side
from mmdp_gym.runtime.status import Status

_Searches = list[Search[Any]]


class _Job(Generic[Result]):
    """One step of a search. `run` may be in any thread, and `finish` follows in the portfolio's."""

    def __init__(self, search: Search[Result], step: Step[Result], incumbent: Incumbent, clock: Clock) -> None:
        self.search = search
        self.incumbent = incumbent
        self.clock = clock.within(None)
        self.takes_much_memory = search.takes_much_memory
        self.was_too_large = False
        self._step = step
        self._results: list[Result] = []

    def run(self) -> None:
        with self.incumbent.tolerating_failure(self.clock):
            try:
                if not self.clock.stop:
                    self._results.append(self._step(self.incumbent, self.clock))
            except TooLargeError:
                self.was_too_large = not self.clock.stop

    def finish(self) -> None:
        if self._results:
            self.search.take(self._results[0])
        else:
            self.search.is_done = True


class SearchPortfolio:
    def __init__(self, incumbent: Incumbent, settings: Settings, restarts: int | None, seed: int | None) -> None:
        self._incumbent = incumbent
        self._settings = settings
        self._restarts = restarts
        self._seed = seed
        self._clock = incumbent.clock.within(None)
        self._too_large: list[str] = []
        self._is_cut_short = False

    def run(self) -> tuple[Status, str]:
        """Why it ended, and a note on what was left undone."""
        incumbent = self._incumbent
        with incumbent.tolerating_failure(self._clock):
            shared = Shared(incumbent, self._settings, self._restarts)
            annealing = Restarting(shared, self._restarts, self._seed)
            splitting = Splitting(shared)
            searches: _Searches = [
                splitting,
                Mixing(shared),
                Preallocating(shared, solves_exactly=not splitting.applies),
                Relaxing(shared, incumbent, annealing),
                annealing,
            ]
            try:
                if shared.is_timed:
                    self._run_freely(searches)
                else:
                    self._run_in_rounds(searches)
            finally:
                self._clock.cancel()
        return self._ending()

    def _run_in_rounds(self, searches: _Searches) -> None:
        # Costly steps wait for the second round, as the first often narrows the gap so far that they are needless.
        self._run_round([search for search in searches if not search.is_costly])
        while self._run_round(searches):
            pass

    def _run_round(self, searches: _Searches) -> bool:
        """Returns whether there was anything to do."""
        jobs: list[_Job[Any]] = []
        for search in searches:
            for step in self._next_steps(search, jobs):
                jobs.append(_Job(search, step, self._incumbent.branch(), self._clock))
        # Steps that hold the GIL would only slow each other down, so they share one thread.
        together = [job for job in jobs if job.search.holds_the_gil]
        threads = [together] if together else []
        threads += [[job] for job in jobs if job not in together]
        side_by_side(partial(self._run, *thread) for thread in threads)
        for job in jobs:
            self._incumbent.merge(job.incumbent)
            self._finish(job)
        return bool(jobs)

    def _run_freely(self, searches: _Searches) -> None:
        running: dict[Future[None], _Job[Any]] = {}
        with Tasks[None]() as tasks:
            while True:
                busy = {job.search for job in running.values()}
                for search in [search for search in searches if search not in busy]:
                    for step in self._next_steps(search, list(running.values())):
                        job = _Job(search, step, self._incumbent, self._clock)
                        running[tasks.start(partial(self._run, job), account=search)] = job
                if not running:
                    return
                tasks.wait(running, any)
                for future in [future for future in running if future.done() and not future.cancelled()]:
                    future.result()
                    job = running.pop(future)
                    self._finish(job)
                    # It goes to the back, so that a search which waits for memory gets its turn.
                    searches.append(searches.pop(searches.index(job.search)))
                self._cancel_needless(list(running.values()))

    def _next_steps(self, search: Search[Result], others: list[_Job[Any]]) -> list[Step[Result]]:
        incumbent = self._incumbent
        if incumbent.is_unbeatable or not search.is_promising(incumbent):
            return []
        lacks_time = search.least_work > self._clock.remaining * self._settings.work_per_second
        if self._clock.stop or (lacks_time and incumbent.best):
            self._is_cut_short = True
            return []
        if search.takes_much_memory and any(job.takes_much_memory for job in others):
            return []
        return search.next_steps(incumbent)

    def _run(self, *jobs: _Job[Any]) -> None:
        try:
            for job in jobs:
                job.run()
        except BaseException:
            self._clock.cancel()  # so that the error need not wait for the other steps
            raise

    def _finish(self, job: _Job[Any]) -> None:
        job.finish()
        self._is_cut_short |= job.search.was_cut_short
        if job.was_too_large:
            self._too_large.append(job.search.name)

    def _cancel_needless(self, jobs: list[_Job[Any]]) -> None:
        incumbent = self._incumbent
        for job in jobs:
            if incumbent.is_unbeatable or (job.search.is_costly and not job.search.is_promising(incumbent)):
                job.clock.cancel()

    def _ending(self) -> tuple[Status, str]:
        clock = self._incumbent.clock
        is_timed = math.isfinite(clock.remaining)
        notes = []
        status = Status.CONVERGED
        if self._too_large and self._incumbent.gap > self._settings.quick.least_gain:
            room = "memory or in the time limit" if is_timed else "memory or in reasonable time"
            names = " and ".join(sorted(self._too_large))
            notes.append(f"{names} would not fit in {room}, and might have earned more")
        if self._is_cut_short and is_timed:
            status = Status.TIME_LIMIT
        elif self._is_cut_short and not clock.stop:
            status = Status.ITERATION_LIMIT
            seconds = self._settings.max_seconds
            notes.append(f"a search was cut short after {seconds:g} s; set time_limit to give it longer")
        return clock.stop or status, "; ".join(notes)
