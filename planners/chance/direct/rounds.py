"""Several rounds of annealing in one kernel. Between the rounds of a small team, Python would take half of the time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmdp_gym.arrays import Bools, Floats, Ints
from mmdp_gym.kernels.compile import kernel, subroutine
from mmdp_gym.planners.chance.direct.responses import Graphs
from mmdp_gym.planners.chance.direct.turn_taking import (
    Curves,
    Headroom,
    Seating,
    Totals,
    risk_heights,
    scenario_risks,
    softened,
    take_turns,
)


class Course(NamedTuple):
    """Each array has an entry for each round."""

    orders: Ints
    """The agents who have a choice, in the order of their turns."""
    noise: NDArray[np.float32]
    """A factor on the price of each agent and constraint."""
    softness: Floats
    looseness: Floats
    """By constraint, the risk to aim at, as a multiple of alpha."""
    rise: Floats
    fall: Floats
    """The most that the logarithm of a price may then rise, and fall."""


class Rules(NamedTuple):
    """What holds in all rounds of a run. `Schedule` and `AnnealingSettings` explain the last three."""

    shares: Floats
    at_risk: Bools
    joint_alpha: float
    """0 if each constraint has its own."""
    scenario_weights: Floats
    tie_break: Floats
    ramp: float
    min_price: float
    max_given_up: float


class State(NamedTuple):
    """What the rounds change in place: three arrays by agent, two by constraint, and one by scenario."""

    choices: Ints
    chances: Floats
    values: Floats
    prices: Floats
    risk_ratios: Floats
    """Risk over alpha, after the last round."""
    weights: Floats
    """0 for the scenarios that are given up."""


@subroutine
def _raise_low_prices(rules: Rules, prices: Floats) -> None:
    total = 0.0
    count = 0
    for c in range(len(prices)):
        if rules.at_risk[c]:
            total += prices[c] * rules.shares[c]
            count += 1
    if count:
        for c in range(len(prices)):
            prices[c] = max(prices[c], rules.min_price * (total / count) / rules.shares[c])


@subroutine
def _judge_each(rules: Rules, risks: Floats, state: State) -> None:
    for c in range(risks.shape[1]):
        risk = 0.0
        for k in range(len(risks)):
            risk += rules.scenario_weights[k] * risks[k, c]
        state.risk_ratios[c] = risk / rules.shares[c]


@subroutine
def _judge_jointly(rules: Rules, risks: Floats, state: State) -> bool:
    """Gives up the scenarios that already count in full, worst first. Returns whether that changed the weights."""
    sums = np.zeros(len(risks))
    for k in range(len(risks)):
        for c in range(risks.shape[1]):
            sums[k] += risks[k, c]
    given_up = 0.0
    while True:
        worst = 0
        for k in range(len(sums)):
            worst = k if sums[k] > sums[worst] else worst
        if sums[worst] < 1 or given_up + rules.scenario_weights[worst] > rules.max_given_up * rules.joint_alpha:
            break
        given_up += rules.scenario_weights[worst]
        sums[worst] = -1.0
    risk = 0.0
    has_changed = False
    for k in range(len(sums)):
        weight = 0.0 if sums[k] < 0 else rules.scenario_weights[k]
        has_changed |= weight != state.weights[k]
        state.weights[k] = weight
        risk += weight * sums[k]
    for c in range(risks.shape[1]):
        state.risk_ratios[c] = risk / (rules.joint_alpha - given_up)
    return has_changed


@kernel
def take_rounds(
    graphs: Graphs,
    seating: Seating,
    headroom: Headroom,
    curves: Curves,
    typical: Floats,
    course: Course,
    rules: Rules,
    state: State,
    totals: Totals,
    store: Floats,
) -> tuple[Floats, Floats]:
    """`curves` are those of the state's weights. Returns the last risks, and `store` as `take_turns` does."""
    n_agents, n_constraints = course.noise.shape[1:]
    prices = np.empty((n_agents, n_constraints))
    costs = np.zeros(state.chances.shape)
    risks = np.zeros(headroom.room.shape)
    for done in range(len(course.orders)):
        if not rules.joint_alpha:
            _raise_low_prices(rules, state.prices)
        for agent in range(n_agents):
            for c in range(n_constraints):
                prices[agent, c] = state.prices[c] * course.noise[done, agent, c]
        seats = Seating(course.orders[done], seating.types, seating.edges, seating.levels, seating.negligible)
        soft = softened(curves, typical, course.softness[done], rules.ramp)
        store = take_turns(
            graphs,
            seats,
            soft,
            curves.origin,
            prices,
            rules.tie_break,
            state.choices,
            state.chances,
            state.values,
            costs,
            totals,
            store,
        )
        risks = scenario_risks(headroom, totals)
        if not rules.joint_alpha:
            _judge_each(rules, risks, state)
        elif _judge_jointly(rules, risks, state):
            heights = risk_heights(headroom, state.weights, curves.origin, curves.first)
            curves = Curves(curves.origin, curves.first, heights, curves.slope)
        for c in range(n_constraints):
            excess = np.log(min(max(state.risk_ratios[c] / course.looseness[done, c], 1 / np.e), np.e))
            state.prices[c] *= np.exp((course.rise[done] if excess > 0 else course.fall[done]) * excess)
    return risks, store
