"""A policy for single agents in a PettingZoo env of ours: how to ask it, and how to read its tables off that env."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from mmdp_gym.arrays import Floats
from mmdp_gym.errors import InputError, NotApplicableError
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.policies import Policies, check_same_shapes
from mmdp_gym.rl.adapters.env_copy import EnvCopy, copy_on
from mmdp_gym.rl.adapters.probing import obstacle_to_a_table
from mmdp_gym.rl.choosers import drawn_actions, function_chooser, likeliest, padded_masks
from mmdp_gym.rl.extra import is_sb3_model
from mmdp_gym.rl.plan_tables import tabulated
from mmdp_gym.rl.predictor import Learned, Predictor
from mmdp_gym.rollouts.stages import batched

if TYPE_CHECKING:
    from pettingzoo import ParallelEnv

# Agent steps in which a policy must agree with its table. One that strays in 1 of 100 is then all but sure to show.
_STEPS_CHECKED = 2000
# A network in single precision may round differently from call to call.
_REPEAT_TOLERANCE = 1e-4


class NoTableError(InputError):
    """The policy does not follow from the step and an agent's state."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"the policy can be evaluated, but not tabulated: {reason}")


class PolicyInEnv:
    """`model` is None for a function."""

    def __init__(self, policy: Learned, env: "ParallelEnv | Problem") -> None:
        self.env = _parallel_env(_with_training_wrappers(policy, env) if is_sb3_model(policy) else env)
        self.problem: Problem = self.env.unwrapped.problem
        self._n_states, self._n_actions = self.problem.type_shapes[self.problem.type_of].T
        self._action_space = spaces.Discrete(int(self._n_actions.max()))
        self._observation_space = self._common_observation_space()
        self.model = None
        if is_sb3_model(policy):
            from mmdp_gym.rl.adapters.sb3_models import TrainedModel

            self.model = TrainedModel.of(policy)
            advice = "use PerAgent(model, env), with the PettingZoo env and the wrappers that it was trained with"
            self.model.check_spaces(self._observation_space, self._action_space, advice)
            self._start = self.model.start
        elif callable(policy):
            self._start = partial(function_chooser, policy)
        else:
            raise InputError(f"a policy must be a Stable-Baselines3 model or a function, not a {type(policy).__name__}")

    def start(self, deterministic: bool) -> Callable[[int, Sequence[EnvCopy]], NDArray[np.floating]]:
        """The policy for one batch of episodes. Given the step and the envs, it has a row for each agent of each."""
        choose = self._start()

        def choose_in(time: int, env_copies: Sequence[EnvCopy]) -> NDArray[np.floating]:
            observations = batched(
                self._observation_space, [one for env_copy in env_copies for one in env_copy.observations]
            )
            masks = np.array([env_copy.masks for env_copy in env_copies])
            chances = choose(observations, padded_masks(masks, self._n_actions, int(self._action_space.n)))
            return likeliest(chances) if deterministic else chances

        return choose_in

    def policies(self, deterministic: bool) -> Policies:
        """The policy as tables, or a `NoTableError`."""
        if self.model is not None and self.model.is_recurrent:
            raise NoTableError("a recurrent policy acts on its past as well as its state")
        if obstacle := obstacle_to_a_table(self.env, self.problem):
            raise NoTableError(obstacle)
        tables = self._read_tables()
        self._check_in_episodes(tables)
        if deterministic:
            tables = likeliest(tables)
        cohorts: dict[tuple[int, bytes], int] = {}
        keys = zip(self.problem.type_of.tolist(), (table.tobytes() for table in tables), strict=True)
        cohort_of = np.array([cohorts.setdefault(key, len(cohorts)) for key in keys])
        return tabulated(lambda agent, time, state, _: tables[agent, time, state], self.problem, cohort_of)

    def _read_tables(self) -> NDArray[np.floating]:
        """`(agents, horizon, states, actions)`, from an env that is put in each step and state."""
        shape = self.problem.n_agents, self.problem.horizon, int(self._n_states.max()), int(self._action_space.n)
        tables: Floats = np.empty(shape)
        env_copy = EnvCopy(self.env)
        choose = self.start(deterministic=False)
        for state, time in np.ndindex(shape[2], shape[1]):
            env_copy.reset(0, time, np.minimum(state, self._n_states - 1))
            tables[:, time, state] = choose(time, [env_copy])
        return tables

    def _check_in_episodes(self, tables: NDArray[np.floating]) -> None:
        agents = np.arange(self.problem.n_agents)
        rng = np.random.default_rng(0)
        env_copy = EnvCopy(self.env)
        for seed in range(1 + math.ceil(_STEPS_CHECKED / (len(agents) * self.problem.horizon))):
            env_copy.reset(seed)
            choose = self.start(deterministic=False)
            for time in range(self.problem.horizon):
                chances = choose(time, [env_copy])
                if np.abs(chances - tables[agents, time, env_copy.states]).max() > _REPEAT_TOLERANCE:
                    raise NoTableError(
                        "it gives different answers for one step and state. "
                        "If it has no memory and only draws its actions, let it return their probabilities"
                    )
                actions = drawn_actions(chances, rng)
                own = actions < self._n_actions  # a wrapper that pads the action space may replace the others
                if not np.array_equal(env_copy.step(actions)[own], actions[own]):
                    raise NoTableError("a wrapper changes the actions")

    def _common_observation_space(self) -> spaces.Space[Any]:
        env = self.env
        first = self.env.possible_agents[0]
        space: spaces.Space[Any] = env.observation_space(first)
        for agent in env.possible_agents:
            if env.observation_space(agent) != space:
                raise InputError(f"{first} and {agent} have different observation spaces: use the env's uniform form")
            if env.action_space(agent) != self._action_space:
                raise InputError(
                    f"{agent} has the action space {env.action_space(agent)}, not {self._action_space}: "
                    "use the env's uniform form, without wrappers that change the actions"
                )
        return space


def _with_training_wrappers(model: Predictor, env: "ParallelEnv | Problem") -> "ParallelEnv | Problem":
    """A problem or an env without wrappers, under those of the PettingZoo env that is attached to the model."""
    from mmdp_gym.envs.parallel import TeamParallelEnv
    from mmdp_gym.rl.adapters.attached import checked_attachment
    from mmdp_gym.rl.adapters.sb3_models import TrainedModel

    own = checked_attachment(TrainedModel.of(model)).parallel_env
    if own is None or type(own) is TeamParallelEnv or not isinstance(own.unwrapped, TeamParallelEnv):
        return env
    if isinstance(env, Problem):
        problem, days = env, None
    elif type(env) is TeamParallelEnv:
        problem, days = env.problem, env.days
    else:
        return env
    try:
        check_same_shapes(own.unwrapped.problem, problem)
    except InputError:
        raise NotApplicableError(
            "the model was trained under wrappers, on a team of other shapes: "
            "use PerAgent(model, env), with those wrappers on a PettingZoo env of this team"
        ) from None
    return copy_on(own, problem, days)


def _parallel_env(env: object) -> "ParallelEnv":
    from pettingzoo import ParallelEnv

    from mmdp_gym.envs.parallel import TeamParallelEnv

    if isinstance(env, Problem):
        return TeamParallelEnv(env, uniform=True)
    if not isinstance(env, ParallelEnv) or not isinstance(env.unwrapped, TeamParallelEnv):
        raise InputError(
            f"expected a Problem, or our PettingZoo parallel env before it is vectorised, not a {type(env).__name__}"
        )
    return env
