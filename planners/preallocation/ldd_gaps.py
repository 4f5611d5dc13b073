"""LDD+GAPS: preallocation by Lagrangian dual decomposition (Agrawal, Varakantham and Yeoh, IJCAI 2016).

With a price on each limit, every agent asks for the grant that maximises its value less the price. The sum of these
profits plus `prices @ limits` bounds the optimum. GAPS turns the requests into an allocation, and the prices follow
the excess demand `g`:

    prices = max(0, prices + g * (upper - lower) / |g|^2)

The step is halved whenever the bound stops falling. The search ends at the gap, or when halving no longer helps.
"""

from dataclasses import dataclass

from mmdp_gym.planners.preallocation.incumbent import Incumbent
from mmdp_gym.planners.preallocation.mip_backend import Worker
from mmdp_gym.planners.preallocation.preallocator import Preallocator
from mmdp_gym.planners.preallocation.prices import PriceSearch
from mmdp_gym.runtime.clock import Clock


@dataclass(frozen=True)
class LDDGAPS(Preallocator):
    """A good preallocation and a bound on the best one, for teams of any size. No execution breaks a limit.

    Args:
        gap: stop once the bound is within this fraction of the value.
        time_limit: in seconds. With None it also stops once the value has settled while the gap stays wide.
    """

    name = "ldd-gaps"
    description = "No violation ever; preallocation by prices"

    def _improve(self, incumbent: Incumbent, worker: Worker, clock: Clock) -> str:
        search = PriceSearch(incumbent, self.gap, clock, patient=self.time_limit is not None)
        search.finish()
        longer = ", and a time_limit lets this search go on for longer" if self.time_limit is None else ""
        return "" if clock.stop else f"the prices stalled, which leaves a gap; MILP may close it{longer}"
