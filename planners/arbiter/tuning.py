"""The prices that the arbiter runs on: the LP's, for as much of the limits as can really be handed out.

The LP fills every limit to the brim. Coarse uses cannot: 10 kW stay idle if all who wait need 11. Later room then looks
cheaper than it is, and agents put off too much. So the rule is rehearsed, the room that it strands is taken off the
limits, and the LP is solved again. Uses of 0 or 1 under whole limits strand nothing, so there the LP's prices stay.
"""

from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.errors import NoPlanError
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.arbiter.rule import Rule
from mmdp_gym.planners.expectation.column_generation import ColumnGeneration
from mmdp_gym.planners.expectation.solver import ExpectationSolver, Solution
from mmdp_gym.rollouts.simulator import Simulator
from mmdp_gym.runtime.clock import Clock

# The LP's relative gap. Stranded room that cannot be worth this share of the value is not corrected for either.
_GAP = 1e-4
_MAX_CORRECTIONS = 3
# A rehearsal has about this many agent steps, within these numbers of episodes.
_REHEARSAL_STEPS = 1_000_000
_MIN_EPISODES = 2
_MAX_EPISODES = 500
# Stands for the infinite price of use that is ruled out, as a multiple of an agent's return per unit of use.
_PROHIBITIVE = 1e4


class _Rehearsal(NamedTuple):
    value: float
    stranded: Floats
    """For each limit per step, the mean room left in the episodes in which a request did not fit. 0 for a budget."""


def tuned_rule(problem: Problem, clock: Clock) -> Rule:
    """The best rule found before the clock stops. Any prices keep the limits, so there always is one."""
    solver = ColumnGeneration().solver_for(problem)
    lowest = problem.constraints.lowest
    # A scenario whose limits cannot be kept is no reason to give up on the others.
    solution = _solve(solver, lowest, clock, or_nearest=problem.constraints.is_uncertain)
    if solution is None:
        return Rule(problem, np.zeros(len(lowest)))
    best = Rule(problem, _prices(solver, solution))
    rehearsal = _rehearse(problem, best, clock)
    if rehearsal is None or solver.source.pricer.price_scale @ rehearsal.stranded <= _GAP * abs(solution.bound):
        return best
    for _ in range(_MAX_CORRECTIONS):
        solution = _solve(solver, lowest - rehearsal.stranded, clock, or_nearest=True)
        if solution is None or clock.stop:
            break
        rule = Rule(problem, _prices(solver, solution))
        latest = _rehearse(problem, rule, clock)
        if latest is None or latest.value <= rehearsal.value:
            break
        best = rule
        rehearsal = latest
    return best


def _solve(solver: ExpectationSolver, limits: Floats, clock: Clock, *, or_nearest: bool) -> Solution | None:
    """None if the clock stops first. With `or_nearest`, limits that cannot be met are raised until they can."""
    try:
        if or_nearest:
            limits = solver.feasibility.reachable(limits, np.ones(len(limits)), clock)
        return solver.solve(limits, clock, _GAP)
    except (NoPlanError, KeyboardInterrupt):
        if not clock.stop:
            raise
        return None


def _prices(solver: ExpectationSolver, solution: Solution) -> Floats:
    charges = solution.certificate.origin.charges
    return np.where(np.isfinite(charges), charges, _PROHIBITIVE * solver.source.pricer.price_scale)


def _rehearse(problem: Problem, rule: Rule, clock: Clock) -> _Rehearsal | None:
    """Always on the same episodes, so that rules compare fairly. None if the clock stops first."""
    episodes = int(np.clip(_REHEARSAL_STEPS // (problem.n_agents * problem.horizon), _MIN_EPISODES, _MAX_EPISODES))
    simulator = Simulator(problem, episodes)
    simulator.reset(np.arange(episodes, dtype=np.uint64))
    value = 0.0
    spent = np.zeros((episodes, len(problem.resources)))
    stranded = np.zeros((problem.horizon, len(problem.resources)))
    for t in range(problem.horizon):
        if clock.stop:
            return None
        decision = rule.decide(t, simulator.states.T, spent)
        spent += decision.spent
        value += simulator.step(np.ascontiguousarray(decision.actions.T))[simulator.rows.reward].mean()
        times_short = np.isfinite(decision.stranded).sum(axis=0)
        stranded[t] = np.nansum(decision.stranded, axis=0) / np.maximum(times_short, 1)
    stranded[:, problem.constraints.cumulative] = 0
    return _Rehearsal(value, problem.constraints.fold(stranded))
