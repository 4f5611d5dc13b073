"""Close a record's gap with HiGHS's branch and bound, trusting none of its tolerances."""

import math
from collections.abc import Callable

from mmdp_gym.planners.preallocation.program import Program
from mmdp_gym.planners.preallocation.record import OPTIMAL_GAP, Record
from mmdp_gym.planners.preallocation.worker import News, Venue
from mmdp_gym.runtime.clock import Clock

# HiGHS's tolerances are absolute, so rewards are scaled to give the objective about this size.
_OBJECTIVE = 1e3
# Its bounds are trusted to this part of that size. If the optimum proves much smaller, it solves again.
_ACCURACY = 1e-10
_LOG_SECONDS = 0.5
# The gap has narrowed once it is down to this part of what it was.
_NARROWED = 0.95


def branch(
    record: Record,
    gap: float,
    venue: Venue,
    clock: Clock,
    patience: float = math.inf,
    meanwhile: Callable[[], object] = lambda: None,
) -> str:
    """Run HiGHS until the gap or the clock stops it. Returns a note if anything else does.

    It gives up after `patience` seconds in which the gap has hardly narrowed, and calls `meanwhile` while it waits.
    """
    if not (program := Program.build(record.market, clock, venue.most_entries)):
        too_large = f"the program has over {venue.most_entries:,} entries, too many for HiGHS"
        return "" if clock.stop else f"{too_large}, so this is LDD+GAPS's plan"
    distance, narrowed = record.distance, clock.elapsed
    while True:
        size = record.size
        for news in venue.solve(program.job(_OBJECTIVE / size, record.allocation, gap / 4)):
            _take(news, size, program, record, clock)
            if clock.stop or record.within(gap):
                return ""
            if record.distance < _NARROWED * distance:
                distance, narrowed = record.distance, clock.elapsed
            elif clock.elapsed - narrowed > patience:
                return f"the gap hardly narrowed in {patience:g} s; set time_limit to search for longer"
            if not news.status:
                meanwhile()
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
