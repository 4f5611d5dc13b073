"""A quick preallocation, as a second place for Direct to start.

It never violates a limit, so it is within any alpha. For a small team or a small alpha it is far better than Dynamic's
plan, and no local search leads from the one to the other.
"""

import math

from mmdp_gym.errors import NoPlanError
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.preallocation.first_allocation import FirstAllocation
from mmdp_gym.planners.preallocation.market import Market
from mmdp_gym.planners.preallocation.prices import PriceSearch
from mmdp_gym.planners.preallocation.record import OPTIMAL_GAP, Record
from mmdp_gym.planners.preallocation.worker import Worker
from mmdp_gym.plans.policies import Policies
from mmdp_gym.runtime import progress
from mmdp_gym.runtime.clock import Clock

SMALL_TEAM = 256
"""In a larger team no one agent matters to the tail, and little is gained by treating like agents differently."""

_MOST_GRANTS = 1_000_000
# The search for prices gets this many steps, none with very many types, and stops after two that gain nothing.
_FEWEST_STEPS, _MOST_STEPS = 4, 16


def preallocated(problem: Problem, clock: Clock) -> Policies | None:
    if problem.n_agents * problem.constraint_of.size > _MOST_GRANTS or clock.stop:
        return None
    market = Market(problem)
    try:
        allocation = FirstAllocation("direct", Worker(), clock).pack(market)
    except (NoPlanError, KeyboardInterrupt):  # the clock stopped it, and the caller has a plan of its own
        if not clock.stop:
            raise
        return None
    if allocation is None:
        return None
    record = Record(market, allocation)
    with progress.listening(None):
        search, values = PriceSearch(record, OPTIMAL_GAP, clock), [-math.inf, -math.inf, record.value]
        steps = min(max(SMALL_TEAM // problem.n_agents, _FEWEST_STEPS), _MOST_STEPS)
        for _ in range(steps if len(problem.types) <= SMALL_TEAM else 0):
            if search.done or clock.stop or values[-1] == values[-3]:
                break
            search.step()
            values.append(record.value)
    return market.policies(record.allocation)[0]
