"""The best split of one budget among agents who see their own spending. No execution breaks the budget.

An agent keeps to its grant if every way to its last action has spent no more. A state is charged the most that any way
to it can have spent, so that holds for rounded levels too. Where the levels are exact, so is the split.
"""

import numpy as np
from scipy.sparse import csr_array

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.model.agent import AgentModel
from mmdp_gym.model.own_spending import spending_levels
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.preallocation.knapsack import best_choices
from mmdp_gym.plans.policies import Policies
from mmdp_gym.runtime.clock import Clock

# Rounded levels leave many totals, of which about this many for each level are tried as grants.
_GRANTS_PER_LEVEL = 2
# Of the largest total: sums of the same amounts in another order differ by less.
_SAME_TOTAL = 1e-13


def best_split(problem: Problem, budget: int, clock: Clock) -> Policies | None:
    """It heeds no other resource. None if no split covers the mandatory use, or if the clock stops first."""
    constraints = problem.constraints
    c = problem.constraint_of[0, budget]
    capacity = float(constraints.lowest[c] + constraints.threshold_of(constraints.lowest)[c]) / 2
    most_given = problem.horizon * float(problem.type_counts @ np.maximum(-problem.use_extremes[0][:, budget], 0))
    spenders, offers = [], []
    for g, agent in enumerate(problem.types):
        if clock.stop:
            return None
        levels = max(len(one.labels) for one in spending_levels(problem, g))
        spenders.append(_Spender(agent, budget, problem.horizon))
        offers.append(spenders[-1].offers(capacity + most_given, _GRANTS_PER_LEVEL * levels))
    widths = [offer.shape[1] for offer in offers]
    if min(widths) == 0:
        return None
    grants, values = np.stack([np.pad(o, ((0, 0), (0, max(widths) - o.shape[1])), "edge") for o in offers], axis=1)
    choices = best_choices(grants, values, problem.type_of, capacity)
    if choices is None:
        return None
    cohorts, cohort_of = np.unique(np.column_stack([problem.type_of, choices]), axis=0, return_inverse=True)
    tables = [spenders[g].table(grants[g, option]) for g, option in cohorts]
    return Policies.from_tables(problem, cohort_of.ravel(), tables)


class _Spender:
    """One type of agent under a grant for the whole episode."""

    def __init__(self, agent: AgentModel, budget: int, horizon: int) -> None:
        shape = horizon, agent.n_states, agent.n_actions
        rows = agent.rows
        pairs = agent.n_states * agent.n_actions
        moves = csr_array((rows.probability, rows.next_state, rows.starts), (rows.n_rows, agent.n_states))
        by_step = [moves[first : first + pairs] for first in range(0, rows.n_rows, pairs)]
        self._moves = by_step * (horizon // len(by_step))
        self._allowed = np.broadcast_to(agent.allowed, shape)
        self._rewards = np.broadcast_to(np.where(agent.allowed, agent.rewards, -np.inf), shape)
        self._initial = agent.initial_distribution
        use = np.broadcast_to(np.where(agent.allowed, agent.consumption[..., budget], -np.inf), shape)
        self._totals = self._most_spent(use)

    def offers(self, most: float, count: int) -> Floats:
        """`(2, grants)`: up to `count` grants of at most `most`, each of which earns more, and what they earn."""
        totals = np.unique(self._totals[np.isfinite(self._totals) & (self._totals <= most)])
        totals = totals[np.diff(totals, append=np.inf) > _SAME_TOTAL * np.abs(totals).max(initial=0.0)]
        grants = totals[np.unique(np.linspace(0, len(totals) - 1, min(count, len(totals))).round().astype(int))]
        to_go = np.zeros((len(self._initial), len(grants)))
        for t in reversed(range(len(self._moves))):
            to_go = self._action_values(t, to_go, grants).max(axis=1)
        starts = self._initial > 0
        values = (self._initial[starts, None] * to_go[starts]).sum(axis=0)
        earns_more = values > np.maximum.accumulate(np.append(-np.inf, values))[:-1]
        return np.array([grants, values])[:, earns_more]

    def table(self, grant: float) -> Ints:
        """`(horizon, S)`: the best actions within a grant."""
        actions: Ints = self._allowed.argmax(axis=2)
        to_go = np.zeros((len(self._initial), 1))
        for t in reversed(range(len(self._moves))):
            values = self._action_values(t, to_go, np.array([grant]))
            to_go = values.max(axis=1)
            actions[t] = np.where(to_go[:, 0] > -np.inf, values[..., 0].argmax(axis=1), actions[t])
        return actions

    def _action_values(self, t: int, to_go: Floats, grants: Floats) -> Floats:
        """`(S, A, grants)`, and -inf where an action may lead to spending more."""
        later = np.asarray(self._moves[t] @ to_go)
        values: Floats = self._rewards[t, ..., None] + later.reshape(*self._totals.shape, len(grants))
        if t == len(self._moves) - 1:
            values[self._totals[..., None] > grants] = -np.inf
        return values

    def _most_spent(self, use: Floats) -> Floats:
        """`(S, A)`: the most that an episode can have spent if it ends with that action, or -inf if none does."""
        totals: Floats = np.where(self._initial > 0, 0.0, -np.inf)[:, None] + use[0]
        for moves, next_use in zip(self._moves, use[1:], strict=False):
            spent = np.full(len(self._initial), -np.inf)
            np.maximum.at(spent, moves.indices, np.repeat(totals.ravel(), np.diff(moves.indptr)))
            totals = spent[:, None] + next_use
        return totals
