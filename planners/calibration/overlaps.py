"""Episodes that were cut from one series so that they overlap, and so are no separate days.

The limits themselves tell, so that overlaps also show in a problem that was saved or cut by the user's own code.
"""

from collections import Counter

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.plans.days import Days

# In order, days overlap if at least so many share their end with the start of the next, and if nearly all do. Limits
# with few levels can agree in some steps by chance.
_MIN_OVERLAPS = 2
_GAPS_PER_OVERLAP = 0.25
_MIN_AGREEING_STEPS = 16
# In any order, it takes this many days, and this share of all. By chance the share is at most about a quarter.
_MIN_CONTINUED = 15
_CONTINUED_SHARE = 0.6


def shared_steps(days: Days) -> int:
    """How many steps the end of each day's limits has in common with the start of another's; 0 if they are separate."""
    constraints = days[0].constraints
    limits = np.array([day.limits for day in days])[:, constraints.index[:, ~constraints.cumulative]]
    if (limits == limits[0]).all():
        return 0
    for shared in range(limits.shape[1] - 1, 0, -1):
        if _overlap_in_order(limits, shared) or _overlap_in_any_order(limits, shared):
            return shared
    return 0


def _overlap_in_order(limits: Floats, shared: int) -> bool:
    """This also finds overlaps where the limits are level but for rare dips."""
    ends = limits[:-1, -shared:]
    match = (ends == limits[1:, :shared]).all(axis=(1, 2))
    # A limit that stays level across midnight, or is the same on all days, matches without any overlap.
    is_telling = (ends != ends[:, :1]).any(axis=(1, 2)) & (ends != limits[1:, -shared:]).any(axis=(1, 2))
    overlaps = np.count_nonzero(match & is_telling)
    return bool(
        overlaps >= _MIN_OVERLAPS
        and np.count_nonzero(~match) <= _GAPS_PER_OVERLAP * overlaps
        and np.count_nonzero(match) * shared >= _MIN_AGREEING_STEPS
    )


def _overlap_in_any_order(limits: Floats, shared: int) -> bool:
    """Whether most days have an end that is not level, that no other day ends with, and that another starts with."""
    last_steps = limits[:, -max(shared, 2) :]
    is_level = (last_steps == last_steps[:, :1]).all(axis=(1, 2))
    ends = [day[-shared:].tobytes() for day in limits]
    starts = [day[:shared].tobytes() for day in limits]
    end_counts = Counter(ends)
    all_starts = set(starts)
    continued = sum(
        not level and end_counts[end] == 1 and end in all_starts and end != own_start
        for end, own_start, level in zip(ends, starts, is_level, strict=True)
    )
    return continued >= max(_MIN_CONTINUED, _CONTINUED_SHARE * len(limits))
