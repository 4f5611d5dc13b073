"""Every trajectory of every policy of a tiny problem. It shares no code with the planners or with exact risk."""

import itertools
from collections import defaultdict
from functools import reduce

import numpy as np

from support import dense


def trajectories(problem, agent, table):
    """An agent's expected return, and the chance of each vector of use per constraint."""
    transitions, rewards, consumption, _ = dense(agent, problem.horizon)
    outcomes = defaultdict(float)

    def walk(state, chance, used):
        t, value = len(used), 0.0
        if t == problem.horizon:
            outcomes[tuple(problem.per_constraint(np.array(used)))] += chance
            return value
        choices = table[t, state] if table.ndim == 3 else np.eye(agent.n_actions)[table[t, state]]
        for action, ahead in zip(*np.nonzero(choices[:, None] * transitions[t, state]), strict=True):
            step = chance * choices[action] * transitions[t, state, action, ahead]
            value += step * rewards[t, state, action] + walk(ahead, step, [*used, consumption[t, state, action]])
        return value

    starts = agent.initial_distribution
    return sum(walk(state, starts[state], []) for state in np.flatnonzero(starts)), outcomes


def joint_outcomes(plan):
    """Every vector of the team's use per constraint, and its chance."""
    use, chance = np.zeros((1, len(plan.problem.limits))), np.ones(1)
    for agent, cohort in zip(plan.problem.agents, plan.policies.cohort_of, strict=True):
        outcomes = defaultdict(float)
        for weight, table in zip(*plan.policies.mixture(cohort), strict=True):
            for amounts, likelihood in trajectories(plan.problem, agent, table)[1].items():
                outcomes[amounts] += weight * likelihood
        use = (use[:, None] + np.array(list(outcomes))).reshape(-1, use.shape[1])
        chance = np.outer(chance, list(outcomes.values())).ravel()
    return use, chance


def violates(use, limits):
    return use > limits + 1e-9 * np.abs(limits) + 1e-12


def true_risk(plan):
    """What the plan's alpha is to bound: the probability of any violation, or the highest of any one limit's."""
    (use, chance), constraints = joint_outcomes(plan), plan.problem.constraints
    broken = violates(use, constraints.scenarios[:, None])
    return np.max(constraints.weights @ (chance @ (broken.any(axis=2, keepdims=True) if plan.joint else broken)))


def deterministic_tables(agent, horizon):
    """All tables of allowed actions that differ in a state that they reach."""
    transitions, _, _, allowed = dense(agent, horizon)

    def extend(rows, reached):
        t = len(rows)
        if t == horizon:
            yield np.array(rows)
            return
        options = [np.flatnonzero(row)[: None if here else 1] for row, here in zip(allowed[t], reached, strict=True)]
        for row in itertools.product(*options):
            yield from extend([*rows, row], reached @ transitions[t, np.arange(len(row)), row] > 0)

    return list(extend([], agent.initial_distribution > 0))


def best_deterministic(problem, alpha, joint):
    """The most value within alpha if every agent follows one table; -inf if no such plan is within it."""
    constraints = problem.constraints
    agents = [
        [trajectories(problem, agent, table) for table in deterministic_tables(agent, problem.horizon)]
        for agent in problem.agents
    ]
    risks = np.stack([_risks(agents, c, limits) for c, limits in enumerate(constraints.scenarios.T)], axis=-1)
    if joint:
        risk = np.tensordot(constraints.weights, np.minimum(risks.sum(axis=-1), 1), 1)
    else:
        risk = np.tensordot(constraints.weights, risks, 1).max(axis=-1)
    values = reduce(np.add.outer, [np.array([value for value, _ in options]) for options in agents])
    return values[risk <= alpha * (1 - 1e-9)].max(initial=-np.inf)


def _risks(agents, c, limits):
    """`[scenario, table of agent 0, table of agent 1, ...]`: the probability of violating constraint `c`."""
    amounts = [sorted({use[c] for _, outcomes in options for use in outcomes}) for options in agents]
    risks = np.stack([violates(reduce(np.add.outer, map(np.array, amounts)), limit) for limit in limits]).astype(float)
    for own, options in zip(amounts, agents, strict=True):
        chances = np.zeros((len(own), len(options)))
        for column, (_, outcomes) in enumerate(options):
            for use, chance in outcomes.items():
                chances[own.index(use[c]), column] += chance
        risks = np.tensordot(risks, chances, (1, 0))
    return risks
