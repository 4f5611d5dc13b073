"""Where a policy plays once the env that it came with has been taken apart."""

from mmdp_gym.envs.single import TeamEnv
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days


def bare_place(problem: Problem, days: Days | None) -> Problem | TeamEnv:
    """The problem itself; or, since a problem cannot draw days, an env without wrappers that does."""
    return problem if days is None else TeamEnv(problem, days=days)
