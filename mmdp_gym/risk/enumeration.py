"""Small cases by listing every total, for amounts that no affordable grid holds, such as 0.001 beside 1,000,000."""

import numpy as np

from mmdp_gym.arrays import Floats, Ints, offsets, spans
from mmdp_gym.model.tables import EXECUTED, INITIAL, ROWS, USE
from mmdp_gym.plans.policies import Policies
from mmdp_gym.risk.convolution import tail_sums
from mmdp_gym.risk.grids import Outcomes

# These keep an attempt, even one that is given up, about as quick as the convolution on a grid.
_MAX_TOTALS = 2**12
_MAX_TABLE_STEPS = 200


def listed_episodes(policies: Policies, resource: int) -> Outcomes | None:
    """The agents' exact totals of a resource over an episode; None if they are too many."""
    if len(policies.weights) * policies.problem.horizon > _MAX_TABLE_STEPS:
        return None
    cohorts = []
    for cohort in range(len(policies.cohort_sizes)):
        if (listed := _member_totals(policies, cohort, resource)) is None:
            return None
        cohorts.append(listed)
    totals, chances = zip(*cohorts, strict=True)
    edges = offsets([len(part) for part in totals])
    return Outcomes.of(np.concatenate(totals), edges[:-1], np.concatenate(chances), edges, policies.cohort_sizes)


def listed_chances(outcomes: Outcomes, thresholds: Floats) -> Floats | None:
    """The chance that the team's use exceeds each threshold; None if it has too many totals.

    The agents form two groups. For each total of the second, the chance is read from the sorted totals of the first.
    """
    sizes = np.diff(outcomes.edges)
    if outcomes.counts @ np.log(sizes) > np.log(_MAX_TOTALS**2 / len(thresholds)):
        return None
    groups: list[tuple[Floats, Floats]] = [(np.zeros(1), np.ones(1))] * 2
    for row in np.repeat(np.arange(len(sizes)), outcomes.counts):
        own = slice(*outcomes.edges[row : row + 2])
        which = int(len(groups[0][0]) * sizes[row] > _MAX_TOTALS)
        totals, chances = groups[which]
        totals = np.add.outer(totals, outcomes.extra[own]).ravel()
        groups[which] = totals, np.outer(chances, outcomes.chances[own]).ravel()
    (first, first_chances), (second, second_chances) = groups
    order = first.argsort()
    above = first[order].searchsorted(np.subtract.outer(thresholds - outcomes.least, second), side="right")
    return tail_sums(first_chances[order])[above] @ second_chances


def _member_totals(policies: Policies, cohort: int, resource: int) -> tuple[Floats, Floats] | None:
    """Follows every path, as its table, state, total and chance, and merges those that meet."""
    tables = policies.problem.tables
    (weights, entries) = policies.mixture(cohort)
    layout = tables.layout[policies.cohort_types[cohort]]
    n_states, n_actions = layout[:INITIAL]
    starts = np.outer(weights, tables.initial[layout[INITIAL] : layout[INITIAL] + n_states])
    table, state = starts.nonzero()
    total = np.zeros(len(state))
    chance = starts[table, state]
    for t in range(policies.problem.horizon):
        if len(state) > _MAX_TOTALS:
            return None
        chosen = entries[table, t, state]
        path, action = chosen.nonzero() if policies.randomised else (np.arange(len(state)), chosen)
        chance = chance[path] * (chosen[path, action] if policies.randomised else 1.0)
        executed, uses, rows = (layout[column] + t * layout[column + 1] for column in (EXECUTED, USE, ROWS))
        pair = state[path] * n_actions + tables.executed[executed + state[path] * n_actions + action]
        total = total[path] + tables.use[resource, uses + pair]

        successors = tables.starts[rows + pair + 1] - tables.starts[rows + pair]
        if successors.sum() > 4 * _MAX_TOTALS:
            return None
        entry = spans(tables.starts[rows + pair], successors)
        table = table[path].repeat(successors)
        state = tables.next_state[entry]
        total = total.repeat(successors)
        kept, chance = _merged(table * n_states + state, total, chance.repeat(successors) * tables.probability[entry])
        table = table[kept]
        state = state[kept].astype(np.int64)
        total = total[kept]
    kept, chance = _merged(np.zeros_like(state), total, chance)
    return total[kept], chance


def _merged(places: Ints, totals: Floats, chances: Floats) -> tuple[Ints, Floats]:
    """One path for each distinct place and total, and the chance of all that share them."""
    order = np.lexsort((totals, places))
    is_new = (np.diff(places[order], prepend=-1) != 0) | (np.diff(totals[order], prepend=np.nan) != 0)
    firsts = np.flatnonzero(is_new)
    return order[firsts], np.add.reduceat(chances[order], firsts)
