"""Optimal preallocation as a mixed-integer program (Wu and Durfee 2010), solved by HiGHS.

`mmdp_gym.planners.preallocation.program` states the program. HiGHS starts from the greedy allocations of LDD+GAPS,
whose bound also stands in while HiGHS has no better one. It ends at the gap, or at a stall.
"""

from dataclasses import dataclass

from mmdp_gym.planners.preallocation.preallocator import Preallocator
from mmdp_gym.planners.preallocation.prices import PriceSearch
from mmdp_gym.planners.preallocation.program import MOST_ENTRIES, Program
from mmdp_gym.planners.preallocation.record import OPTIMAL_GAP, Record
from mmdp_gym.planners.preallocation.worker import News, Worker
from mmdp_gym.runtime.clock import Clock

# HiGHS's tolerances are absolute, so rewards are scaled to give the objective about this size.
_OBJECTIVE = 1e3
# Its bounds are trusted to this part of that size. If the optimum proves much smaller, it solves again.
_ACCURACY = 1e-10
_LOG_SECONDS = 0.5
# Without a time limit, give up once this long has not narrowed the gap by a twentieth.
_STALL_SECONDS = 120.0


@dataclass(frozen=True)
class MILP(Preallocator):
    """The best preallocation, given time. No execution breaks a limit.

    Args:
        gap: stop once the bound is within this fraction of the value.
        time_limit: with None it also stops when the gap has hardly narrowed for two minutes; with `inf`, never.
    """

    name = "milp"
    description = "No violation ever; the best preallocation"

    def _improve(self, record: Record, worker: Worker, clock: Clock) -> str:
        search, head_start = PriceSearch(record, self.gap, clock), clock.within(clock.remaining / 3)
        # The first stage of the search gains far more in a second than HiGHS does, so it is never cut short.
        while not (search.done or clock.stop or (search.stage and head_start.stop)):
            search.step()
        if record.within(self.gap) or clock.stop:
            return ""
        note = self._branch(record, search, worker, clock)
        search.finish()
        record.log(clock)
        return note

    def _branch(self, record: Record, search: PriceSearch, worker: Worker, clock: Clock) -> str:
        """Run HiGHS until the gap or the clock stops it. Returns a note if anything else does."""
        if not (program := Program.build(record.market, clock)):
            too_large = f"the program has over {MOST_ENTRIES:,} entries, too many for HiGHS, so this is LDD+GAPS's plan"
            return "" if clock.stop else too_large
        distance, narrowed = record.distance, clock.elapsed
        while True:
            size = record.size
            for news in worker.solve(program.job(_OBJECTIVE / size, record.allocation, self.gap / 4)):
                _take(news, size, program, record, clock)
                if clock.stop or record.within(self.gap):
                    return ""
                if record.distance < 0.95 * distance:
                    distance, narrowed = record.distance, clock.elapsed
                elif self.time_limit is None and clock.elapsed - narrowed > _STALL_SECONDS:
                    return f"the gap hardly narrowed in {_STALL_SECONDS:g} s; set time_limit to search for longer"
                if not search.done and not news.status:
                    search.step()
            if news.status != "kOptimal" or news.binaries is None:
                return f"HiGHS failed: {news.status}"
            if record.is_zero and record.distance <= 10 * _ACCURACY * size:  # no relative gap can close around 0
                record.lower_bound_to(record.value)
                return ""
            if program.cut_off(news.binaries) or record.size < size / 5:
                continue
            if not program.cap_values(news.binaries, 1 / size):
                return "HiGHS's tolerances keep it from closing the gap"


def _take(news: News, size: float, program: Program, record: Record, clock: Clock) -> None:
    before = record.distance
    if news.binaries is not None:
        record.offer(program.allocation(news.binaries))
    # A bound well below a value that is known to be attained is a numerical failure.
    if (bound := (news.bound / _OBJECTIVE + _ACCURACY) * size) >= record.value - OPTIMAL_GAP * size:
        record.lower_bound_to(bound)
    if record.distance < before and clock.elapsed > record.history[-1].seconds + _LOG_SECONDS:
        record.log(clock)
