"""Close an incumbent's gap with HiGHS's branch and bound, trusting none of its tolerances."""

import math
from collections.abc import Callable

from mmdp_gym.planners.preallocation.incumbent import Incumbent
from mmdp_gym.planners.preallocation.mip_backend import MipBackend, MipUpdate
from mmdp_gym.planners.preallocation.program import Program
from mmdp_gym.runtime.clock import Clock
from mmdp_gym.runtime.status import CLOSED_GAP

# HiGHS's tolerances are absolute, so rewards are scaled to give the objective about this size.
_OBJECTIVE = 1e3
# Its bounds are trusted to this part of that size. If the optimum proves much smaller, it solves again.
_ACCURACY = 1e-10
_LOG_SECONDS = 0.5
# The gap has narrowed once it is down to this part of what it was.
_NARROWED = 0.95


def branch(
    incumbent: Incumbent,
    gap: float,
    backend: MipBackend,
    clock: Clock,
    patience: float = math.inf,
    meanwhile: Callable[[], object] = lambda: None,
) -> str:
    """Run HiGHS until the gap or the clock stops it. Returns a note if anything else does.

    It gives up after `patience` seconds in which the gap has hardly narrowed, and calls `meanwhile` while it waits.
    """
    if not (program := Program.build(incumbent.model, clock, backend.most_entries)):
        too_large = f"the program has over {backend.most_entries:,} entries, too many for HiGHS"
        return "" if clock.stop else f"{too_large}, so this is LDD+GAPS's plan"
    distance = incumbent.distance
    narrowed = clock.elapsed
    while True:
        size = incumbent.size
        for update in backend.solve(program.job(_OBJECTIVE / size, incumbent.allocation, gap / 4)):
            _take(update, size, program, incumbent, clock)
            if clock.stop or incumbent.within(gap):
                return ""
            if incumbent.distance < _NARROWED * distance:
                distance = incumbent.distance
                narrowed = clock.elapsed
            elif clock.elapsed - narrowed > patience:
                return f"the gap hardly narrowed in {patience:g} s; set time_limit to search for longer"
            if not update.status:
                meanwhile()
        if update.status != "kOptimal" or update.binaries is None:
            return f"HiGHS failed: {update.status}"
        if incumbent.is_zero and incumbent.distance <= 10 * _ACCURACY * size:  # no relative gap can close around 0
            incumbent.lower_bound_to(incumbent.value)
            return ""
        if program.cut_off(update.binaries) or incumbent.size < size / 5:
            continue
        if not program.cap_values(update.binaries, 1 / size):
            return "HiGHS's tolerances keep it from closing the gap"


def _take(update: MipUpdate, size: float, program: Program, incumbent: Incumbent, clock: Clock) -> None:
    before = incumbent.distance
    if update.binaries is not None:
        incumbent.offer(program.allocation(update.binaries))
    # A bound well below a value that is known to be attained is a numerical failure.
    if (bound := (update.bound / _OBJECTIVE + _ACCURACY) * size) >= incumbent.value - CLOSED_GAP * size:
        incumbent.lower_bound_to(bound)
    if incumbent.distance < before and clock.elapsed > incumbent.history[-1].seconds + _LOG_SECONDS:
        incumbent.log(clock)
