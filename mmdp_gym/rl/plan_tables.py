"""From a policy for single agents to the tables of a Plan. Nothing here needs torch."""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from mmdp_gym.arrays import Bools, Floats, Ints
from mmdp_gym.model.fallback import executed_chances
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days, have_same_agents
from mmdp_gym.plans.plan import Plan
from mmdp_gym.plans.policies import Policies
from mmdp_gym.runtime import progress
from mmdp_gym.runtime.status import Status

Chances = Callable[[int, Ints, Ints, Bools], NDArray[np.floating]]
"""Given an agent and rows of steps, states and allowed actions: the probabilities of the actions."""

_INPUTS_AT_ONCE = 2**22
_TABLES_PER_REPORT = 500


def tabulated(chances: Chances, problem: Problem, cohort_of: Ints, n_actions: int | None = None) -> Policies:
    """Ask for every step and state of the first agent of each cohort. `n_actions` is by default the most of any."""
    _, agents = np.unique(cohort_of, return_index=True)
    n_actions = n_actions or int(problem.type_shapes[:, 1].max())
    tables = []
    for agent in agents.tolist():
        tables.append(table_of(chances, problem, agent, n_actions))
        if len(tables) % _TABLES_PER_REPORT == 0:
            progress.report("tabulating the policy", len(tables) / len(agents))
    return Policies.from_tables(problem, cohort_of, tables)


def table_of(chances: Chances, problem: Problem, agent: int, n_actions: int) -> Floats:
    """`(horizon, states, actions)`: the probabilities of the actions that run, as the env replaces forbidden ones."""
    model = problem.types[problem.type_of[agent]]
    allowed: Bools = np.zeros((problem.horizon, model.n_states, n_actions), dtype=np.bool_)
    allowed[..., : model.n_actions] = model.allowed
    allowed = allowed.reshape(-1, n_actions)
    table = np.empty(allowed.shape)
    parts = 1 + len(table) * (problem.horizon + model.n_states) // _INPUTS_AT_ONCE
    for rows in np.array_split(np.arange(len(table)), min(parts, len(table))):
        time, state = np.divmod(rows, model.n_states)
        table[rows] = chances(agent, time, state, allowed[rows])
    table = executed_chances(table, allowed)
    table /= table.sum(axis=1, keepdims=True)
    return table[:, : model.n_actions].reshape(problem.horizon, model.n_states, model.n_actions)


def allows_the_same(problem: Problem, days: Iterable[Problem]) -> bool:
    """Whether all days have the problem's masks. A learned policy's tables hold only under those."""
    for day in days:
        if have_same_agents(problem, day) or all(one.roster.tables.allowed.all() for one in (problem, day)):
            continue
        for own, other in np.unique([problem.type_of, day.type_of], axis=1).T.tolist():
            if (problem.types[own].allowed != day.types[other].allowed).any():
                return False
    return True


def learned_in(steps: int, days: Days | None) -> str:
    """How a learner's note begins."""
    where = "" if days is None else f" on {len(days):,} days"
    return f"learned in {steps:,} agent steps{where}"


def learned_plan(policies: Policies) -> Plan:
    """The plan of a user's own policy."""
    return Plan(policies, "learned", Status.ITERATION_LIMIT, note="a learned policy, with no bound on its risk")
