"""A policy that was trained on the PettingZoo env, and acts for each agent alone. Functions need no torch."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mmdp_gym.arrays import Ints, Keys
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days
from mmdp_gym.plans.policies import Policies, check_same_shapes
from mmdp_gym.rl.adapters.env_copy import EnvCopy
from mmdp_gym.rl.adapters.policy_in_env import NoTableError, PolicyInEnv
from mmdp_gym.rl.adapters.probing import shows_other_agents
from mmdp_gym.rl.choosers import drawn_actions
from mmdp_gym.rl.plan_tables import allows_the_same
from mmdp_gym.rl.predictor import Learned
from mmdp_gym.rollouts.actors import Act, Actor, ActorSource, PlanActor
from mmdp_gym.rollouts.stages import Stage

if TYPE_CHECKING:
    from pettingzoo import ParallelEnv

_ROWS_AT_ONCE = 256


class PerAgent(ActorSource):
    """A policy for single agents, with the PettingZoo env that it was trained on. `evaluate` and `compare` take it.

    The env's wrappers are run as they are, so a frame stack keeps its memory. Rewards are the problem's own,
    whatever the wrappers made of them. The result is marked decentralised, unless a few trial episodes show that a
    wrapper lets an agent see something of the others.

    Args:
        policy: a Stable-Baselines3 model, or a function `policy(observations)` or `policy(observations, masks)`.
            The function gets a row for each agent of one or more teams, and `(rows, actions)` booleans. It returns
            an action for each row, or `(rows, actions)` probabilities. It must treat each row on its own. It may
            keep a memory: the rows keep their order through an episode.
        env: the parallel env with the wrappers of training, before it was vectorised. It is copied, and left as it
            is. A Problem stands for its uniform env. Where there are no wrappers, a model gets those of the env
            that is attached to it.
        deterministic: take the likeliest action, rather than drawing one.

    Attributes:
        problem: that of the env.
        days: those that the env draws from, or None. `evaluate` plays on them by default.
    """

    def __init__(self, policy: Learned, env: "ParallelEnv | Problem", *, deterministic: bool = False) -> None:
        self._policy = PolicyInEnv(policy, env)
        self._deterministic = deterministic
        self.problem = self._policy.problem
        self.days: Days | None = self._policy.env.unwrapped.days

    def actor(self, problem: Problem) -> Actor:
        """Returns what plays its episodes of `problem` for `evaluate`."""
        return self.actors().on(problem, None)

    def actors(self, deterministic: bool = False) -> "AgentActors":
        """Returns the same for any problem or days, `deterministic` or as it was set."""
        return AgentActors(self._policy, deterministic or self._deterministic)

    def policies(self, deterministic: bool = False) -> Policies:
        """Returns its tables for `tabulate`, `deterministic` or as it was set."""
        return self._policy.policies(deterministic or self._deterministic)


class AgentActors:
    """The two ways to play a policy for single agents. Each is made once, and then serves for all days."""

    def __init__(self, policy: PolicyInEnv, deterministic: bool) -> None:
        self._policy = policy
        self._deterministic = deterministic

    def on(self, problem: Problem, days: Days | None) -> Actor:
        """A table is far faster. A function is always played itself, since no trial proves that it has no memory."""
        check_same_shapes(self._policy.problem, problem)
        may_tabulate = self._policy.model is not None and allows_the_same(self._policy.problem, days or [problem])
        return self._by_table if may_tabulate and self._by_table is not None else self._in_copies

    @cached_property
    def _by_table(self) -> Actor | None:
        try:
            return PlanActor(self._policy.policies(self._deterministic))
        except NoTableError:
            return None

    @cached_property
    def _in_copies(self) -> Actor:
        return _EnvCopyActor(self._policy, self._deterministic)


class _EnvCopyActor:
    """Plays each episode in a copy of the user's env as well, from the same seed, for the observations."""

    parallel = False

    def __init__(self, policy: PolicyInEnv, deterministic: bool) -> None:
        self._policy = policy
        self._deterministic = deterministic
        self._env_copies: list[EnvCopy] = []
        self._problem = policy.problem
        self._days: Days | None = None
        self.centralised = shows_other_agents(policy.env, policy.problem)
        self.largest_batch = max(1, _ROWS_AT_ONCE // policy.problem.n_agents)

    @contextmanager
    def playing(self, stage: Stage, seeds: Keys) -> Iterator[Act]:
        if stage.problem is not self._problem or stage.days is not self._days:
            self._problem = stage.problem
            self._days = stage.days
            self._env_copies = []
        self._env_copies += [EnvCopy(self._policy.env, stage) for _ in range(len(seeds) - len(self._env_copies))]
        env_copies = self._env_copies[: len(seeds)]
        for env_copy, seed in zip(env_copies, seeds.tolist(), strict=True):
            env_copy.reset(seed)
        choose = self._policy.start(self._deterministic)
        rng = np.random.default_rng(seeds)
        n_actions = stage.problem.type_shapes[stage.problem.type_of, 1]

        def act(t: int) -> Ints:
            states = [env_copy.states for env_copy in env_copies]
            if env_copies[0].time != t or not np.array_equal(states, stage.truth()[1]):
                raise InputError(
                    f"in step {t} the policy's env and the one under evaluation are in different states or steps: "
                    "evaluate a PerAgent on a problem, or in an env whose wrappers leave the episodes as they are"
                )
            chosen = drawn_actions(choose(t, env_copies), rng).reshape(len(env_copies), -1)
            actions = np.array([env_copy.step(row) for env_copy, row in zip(env_copies, chosen, strict=True)])
            # An action that an agent lacks runs its first allowed one, and so does action 0.
            return np.where(actions < n_actions, actions, 0).T.copy()

        yield act
