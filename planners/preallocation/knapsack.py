"""The multiple-choice knapsack: each agent gets one of its type's grants, and together they fit the capacity.

At the price at which demand just fits, an option loses something against its agent's favourite. A split can beat the
greedy one only if its losses add up to less than the worth of what that leaves unused. So few options stay open, and a
dynamic program over those finds the optimum.
"""

import numpy as np

from mmdp_gym.arrays import Floats, Ints

_BISECTIONS = 100
# Beyond these the result may fall short of the optimum, though by less than one agent's gain from a larger grant.
_MAX_OPEN_AGENTS = 512
_MAX_PARTIAL_SPLITS = 4096
_ROUNDING = 1e-12


def best_choices(grants: Floats, values: Floats, types: Ints, capacity: float) -> Ints | None:
    """Each agent's option, or None if even the least grants do not fit.

    `grants` and `values` are `(types, options)`. Both rise along a row, which may be padded with its last option.
    """
    counts = np.bincount(types)
    rows = np.arange(len(grants))
    if counts @ grants[:, 0] > capacity:
        return None

    def favourites(price: float) -> Ints:
        options: Ints = (values - price * grants).argmax(axis=1)
        return options

    if counts @ grants[:, -1] <= capacity:
        return favourites(0.0)[types]
    steps = np.diff(grants)
    low, high = 0.0, 2 * float((np.diff(values)[steps > 0] / steps[steps > 0]).max())
    for _ in range(_BISECTIONS):
        price = (low + high) / 2
        low, high = (low, price) if counts @ grants[rows, favourites(price)] <= capacity else (price, high)
    modest = favourites(high)[types]
    bold = favourites(low)[types]
    totals = grants[types, modest].sum() + (grants[types, bold] - grants[types, modest]).cumsum()
    greedy = np.where(totals <= capacity, bold, modest)
    return _improved(greedy, grants, values, types, capacity, high)


def _improved(greedy: Ints, grants: Floats, values: Floats, types: Ints, capacity: float, price: float) -> Ints:
    profits = values - price * grants
    losses = profits.max(axis=1, keepdims=True) - profits
    unused = capacity - grants[types, greedy].sum()
    most_loss = price * unused + losses[types, greedy].sum() + _ROUNDING * np.abs(values[types, greedy]).sum()
    is_open = (losses <= most_loss) & (np.diff(grants, prepend=-np.inf) > 0)
    agents = np.flatnonzero(is_open.sum(axis=1)[types] > 1)
    agents = agents[:: 1 + len(agents) // _MAX_OPEN_AGENTS]

    # Partial splits: what each grants, earns and loses beyond the greedy one. Rows of `trail` lead back through them.
    granted, earned, lost = np.zeros((3, 1))
    trail = []
    for agent in agents:
        g = types[agent]
        options = np.flatnonzero(is_open[g])
        granted = np.add.outer(granted, grants[g, options] - grants[g, greedy[agent]]).ravel()
        earned = np.add.outer(earned, values[g, options] - values[g, greedy[agent]]).ravel()
        lost = np.add.outer(lost, losses[g, options]).ravel()
        kept = _undominated(granted, earned)
        kept = kept[lost[kept] <= most_loss]
        kept = kept[np.argsort(lost[kept], kind="stable")[:_MAX_PARTIAL_SPLITS]]
        granted, earned, lost = granted[kept], earned[kept], lost[kept]
        trail.append((agent, kept // len(options), options[kept % len(options)]))

    gains = np.where(granted <= unused, earned, -np.inf)
    choices = greedy.copy()
    if gains.max(initial=0.0) > 0:
        split = gains.argmax()
        for agent, parents, chosen in reversed(trail):
            choices[agent] = chosen[split]
            split = parents[split]
    return choices


def _undominated(granted: Floats, earned: Floats) -> Ints:
    """Those that earn more than all that grant no more."""
    order = np.lexsort((-earned, granted))
    records = np.maximum.accumulate(earned[order])
    return order[np.diff(records, prepend=-np.inf) > 0]
