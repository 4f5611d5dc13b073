"""Optimal preallocation as a mixed-integer program (Wu and Durfee 2010), solved by HiGHS.

`mmdp_gym.planners.preallocation.program` states the program. HiGHS starts from the greedy allocations of LDD+GAPS,
whose bound also stands in while HiGHS has no better one. It ends at the gap, or at a stall.
"""

import math
from dataclasses import dataclass

from mmdp_gym.planners.preallocation.branching import branch
from mmdp_gym.planners.preallocation.incumbent import Incumbent
from mmdp_gym.planners.preallocation.mip_backend import Worker
from mmdp_gym.planners.preallocation.preallocator import Preallocator
from mmdp_gym.planners.preallocation.prices import PriceSearch
from mmdp_gym.runtime.clock import Clock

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

    def _improve(self, incumbent: Incumbent, worker: Worker, clock: Clock) -> str:
        search = PriceSearch(incumbent, self.gap, clock, patient=self.time_limit is not None)
        head_start = clock.within(clock.remaining / 3)
        # The first stage of the search gains far more in a second than HiGHS does, so it is never cut short.
        while not (search.done or clock.stop or (search.stage and head_start.stop)):
            search.step()
        if incumbent.within(self.gap) or clock.stop:
            return ""
        patience = _STALL_SECONDS if self.time_limit is None else math.inf
        note = branch(incumbent, self.gap, worker, clock, patience, lambda: None if search.done else search.step())
        search.finish()
        incumbent.log(clock)
        return note
