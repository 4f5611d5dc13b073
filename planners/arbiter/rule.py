"""The arbiter's rule, from the prices to the team's actions in a batch of episodes."""

from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Bools, Floats, Ints, offsets
from mmdp_gym.kernels.compile import in_slices
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.tables import INITIAL
from mmdp_gym.planners.arbiter.appraisal import LAVISH, SPARING, Appraisal, Terms, appraise, back_up, unavoidable_claims
from mmdp_gym.planners.arbiter.arbitration import SLOT_MASK, Seats, list_requests, serve

# A resource without a price may still run short, so it weighs this share of the dearest one.
_MIN_WEIGHT = 1e-3
# At the LP's prices some uses just break even. Moving a price by this share decides them, whatever the rounding.
_TIE_BREAK = 1e-3


class Decision(NamedTuple):
    """One step of a batch of episodes. Every array has a row for each episode."""

    actions: Ints
    spent: Floats
    """What the actions use of each budget, and 0 for the other resources."""
    first_held: Ints
    """Each agent's pair before any request was served."""
    requests: Ints
    """In the order of their turns, and padded."""
    granted: Bools
    stranded: Floats
    """What is left of each resource that was too short for a request, and NaN for the others."""


class Rule:
    """Works the `(constraints,)` prices into tables once, and then decides by them. Threads may share it."""

    def __init__(self, problem: Problem, prices: Floats) -> None:
        constraints = problem.constraints
        tables = problem.tables
        n_states, n_actions = problem.type_shapes.T
        first_pair = offsets(n_states * n_actions)
        self.terms = _terms(problem, prices)
        self.appraisal = _appraisal(problem, first_pair, self.terms)
        kind = problem.type_of
        self.seats = Seats(tables.layout[kind, INITIAL], first_pair[kind], n_actions[kind], int(n_actions.max()))

        # Half of the margin for rounding is left to the env, which adds the same amounts in another order.
        ceilings = constraints.lowest / 2 + constraints.threshold_of(constraints.lowest) / 2
        self._ceilings = ceilings[constraints.index]
        claims = unavoidable_claims(tables, first_pair, problem.type_counts, self.appraisal)
        claims[1:, constraints.cumulative] = 0  # the first step's claim on a budget covers the whole episode
        self.unavoidable_use: Floats = constraints.fold(claims)
        self.may_exceed: Bools = self.unavoidable_use > ceilings

    def decide(self, t: int, states: Ints, spent: Floats) -> Decision:
        """The actions for `(batch, agents)` states, with `(batch, k)` already spent of the budgets."""
        states = np.require(states, np.int64, ["C", "W"])
        firsts = self.seats.first_pair + states * self.seats.n_actions
        room = self._ceilings[t] - spent
        held = np.empty_like(firsts)
        requests, counts = list_requests(self.appraisal, self.terms, self.seats, t, firsts, states, room, held)
        is_request = np.arange(counts.max()) < counts[:, None]
        requests = np.where(is_request, requests[:, : counts.max()], np.iinfo(np.int64).max)
        requests.sort()
        first_held = held.copy()
        granted, stranded = serve(self.appraisal, self.terms, self.seats, t, firsts, requests, counts, room, held)
        spent_now = np.zeros_like(room)
        for budget, resource in enumerate(self.terms.budgets):
            spent_now[:, resource] = self.appraisal.spent[t, held, budget].sum(axis=1)
        return Decision(held - firsts, spent_now, first_held, requests, granted, stranded)

    def describe(self, t: int, states: Ints, decision: Decision) -> tuple[Ints, Ints, Floats, Floats]:
        """The agent, action, gain and priority of each request in a decision for one episode."""
        agents, actions = np.divmod(decision.requests[0] & SLOT_MASK, self.seats.most_actions)
        pairs = self.seats.first_pair[agents] + states[agents] * self.seats.n_actions[agents] + actions
        worth = self.appraisal.worth[t]
        gains = worth[pairs] - worth[decision.first_held[0, agents]]
        return agents, actions, gains, self.appraisal.priority[t, pairs].astype(np.float64)


def _terms(problem: Problem, prices: Floats) -> Terms:
    constraints = problem.constraints
    step_prices = prices[constraints.index]
    budgets = np.flatnonzero(constraints.cumulative)
    # In a tie, use now beats use later, and spending beats saving.
    step_prices *= np.where(constraints.cumulative, 1 - _TIE_BREAK, 1 + _TIE_BREAK)

    largest_use = np.abs(problem.tables.use).max(axis=1)
    largest_use[largest_use == 0] = 1
    dearest = (step_prices * largest_use).max(axis=1, keepdims=True)
    weights = step_prices + _MIN_WEIGHT * np.where(dearest > 0, dearest, 1) / largest_use
    weights /= weights.max(axis=1, keepdims=True)

    # The fewer steps are left to even out chance, the further a price may move. In the last, what is left is free.
    share = 1 / np.sqrt(np.arange(problem.horizon, 0, -1))[:, None]
    return Terms(step_prices, weights, budgets, np.ascontiguousarray(share * step_prices[:, budgets]))


def _appraisal(problem: Problem, first_pair: Ints, terms: Terms) -> Appraisal:
    tables = problem.tables
    budgets = terms.budgets
    shape = (problem.horizon, int(first_pair[-1]))
    appraisal = Appraisal(
        worth=np.full(shape, -np.inf),
        priority=np.zeros(shape, np.float32),
        claim=np.zeros((*shape, len(problem.resources))),
        spent=np.zeros((*shape, len(budgets))),
        expected=np.zeros((2, *shape, len(budgets))),
        start=np.zeros((problem.horizon, len(tables.initial), 2), np.int32),
    )
    sparing_prices = terms.prices.copy()
    sparing_prices[:, budgets] *= 1 + 2 * _TIE_BREAK

    def fill(low: int, high: int) -> None:
        if len(budgets):
            back_up(
                tables, first_pair, sparing_prices, budgets, low, high, appraisal.worth, appraisal.expected[SPARING]
            )
        back_up(tables, first_pair, terms.prices, budgets, low, high, appraisal.worth, appraisal.expected[LAVISH])
        appraise(tables, first_pair, terms, low, high, appraisal)

    in_slices(fill, len(first_pair) - 1, appraisal.worth.size)
    return appraisal
