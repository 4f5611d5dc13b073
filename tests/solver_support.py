"""What the tests of the expectation and preallocation planners share."""

import numpy as np

from mmdp_gym import AgentModel, Problem


def shifted(problem, shift):
    """The same problem, with every use raised by `shift` and the limits by what that adds up to."""
    agents = [
        AgentModel(a.transitions, a.rewards, a.consumption + shift, a.initial_distribution, a.allowed)
        for a in problem.agents
    ]
    added = problem.per_constraint(np.full(problem.constraint_of.shape, shift * problem.n_agents))
    return Problem(agents, problem.horizon, problem.constraints.resources_at(problem.limits + added))
