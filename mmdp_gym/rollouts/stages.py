"""Where episodes run: the simulator itself, or a user's env or vector env, stepped as it is."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import concatenate, create_empty_array
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker

from mmdp_gym.arrays import Bools, Floats, Ints, Keys
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem


class Outcome(NamedTuple):
    """One step of a batch of episodes. `use` and `limit` are `(k, batch)`."""

    reward: Floats
    use: Floats
    limit: Floats
    done: Bools


class Stage(Protocol):
    """Runs `size` episodes side by side."""

    problem: Problem
    size: int

    def reset(self, seeds: Keys) -> None: ...

    def step(self, actions: Ints) -> Outcome:
        """`actions` is C-ordered int64, `(agents, size)`."""

    def states(self) -> Ints:
        """The agents' own states as observed: C-ordered int32, `(agents, size)`."""

    def observations(self) -> Any:
        """The whole team's observations, batched as a vector env gives them."""


class SimulatorStage:
    def __init__(self, problem: Problem, size: int) -> None:
        from mmdp_gym.rollouts.simulator import Simulator

        self.problem, self.size = problem, size
        self._simulator = Simulator(problem, size)

    def reset(self, seeds: Keys) -> None:
        self._simulator.reset(seeds)

    def step(self, actions: Ints) -> Outcome:
        result, rows = self._simulator.step(actions), self._simulator.rows
        done = self._simulator.time == self.problem.horizon
        return Outcome(result[rows.reward], result[rows.resource_use], result[rows.resource_limit], done)

    def states(self) -> Ints:
        return self._simulator.states

    def observations(self) -> Any:
        return {"time": self._simulator.time.copy(), "states": self._simulator.states.T.astype(np.int64, order="C")}


class EnvStage:
    size = 1

    def __init__(self, env: gym.Env[Any, Any], problem: Problem) -> None:
        self.problem, self.env = problem, env

    def reset(self, seeds: Keys) -> None:
        self._observation, _ = self.env.reset(seed=int(seeds[0]))

    def step(self, actions: Ints) -> Outcome:
        result: tuple[Any, ...] = self.env.step(actions[:, 0].copy())
        # Counted from the ends, so that Safety-Gymnasium's six values work too.
        self._observation, reward, *_, terminated, truncated, info = result
        return _outcome([reward], info, [terminated or truncated])

    def states(self) -> Ints:
        return _observed_states(self._observation, self.problem)

    def observations(self) -> Any:
        space = self.env.observation_space
        batch: Any = create_empty_array(space, 1)
        return concatenate(space, [self._observation], batch)


class VectorEnvStage:
    def __init__(self, env: gym.vector.VectorEnv[Any, Any, Any], problem: Problem) -> None:
        self.problem, self.env, self.size = problem, env, env.num_envs

    def reset(self, seeds: Keys) -> None:
        self._observations, _ = self.env.reset(seed=int(seeds[0]))

    def step(self, actions: Ints) -> Outcome:
        self._observations, reward, terminated, truncated, info = self.env.step(actions.T.copy())
        done = np.logical_or(terminated, truncated)
        if done.any() and not done.all() and self.env.metadata.get("autoreset_mode") == AutoresetMode.DISABLED:
            self._observations, _ = self.env.reset(options={"reset_mask": done})  # or it could not step on
        if "final_info" in info:  # same-step autoreset has moved the last step's figures there
            ended = done[:, None]
            info = {key: np.where(ended, info["final_info"][key], info[key]) for key in _FIGURES}
        return _outcome(reward, info, done)

    def states(self) -> Ints:
        return _observed_states(self._observations, self.problem)

    def observations(self) -> Any:
        return self._observations


def stage_for(source: object) -> Problem | Stage:
    """A stage for an env that must be stepped as it is; otherwise the problem, which any simulator can run."""
    if isinstance(source, Problem):
        return source
    if not isinstance(source, gym.Env | gym.vector.VectorEnv):
        raise InputError(f"env must be a Gymnasium env, a vector env or a Problem, not a {type(source).__name__}")
    core: Any = source.unwrapped
    if isinstance(core, gym.vector.SyncVectorEnv | gym.vector.AsyncVectorEnv):
        problem = core.get_attr("problem")[0]
    else:
        problem = getattr(core, "problem", None)
    if not isinstance(problem, Problem):
        raise InputError(f"{core} is not an mmdp-gym environment: it has no `problem`")
    if _is_untouched(source):
        return problem
    return EnvStage(source, problem) if isinstance(source, gym.Env) else VectorEnvStage(source, problem)


_FIGURES = ("resource_use", "resource_limit")


def _is_untouched(env: Any) -> bool:
    """Whether this is one of our envs under gym.make's own wrappers: no other wrapper, subclass or patch."""
    if "step" in vars(env) or "reset" in vars(env):
        return False
    if type(env) in (OrderEnforcing, PassiveEnvChecker):
        return _is_untouched(env.env)
    return env is env.unwrapped and type(env).__module__.startswith("mmdp_gym.envs")


def _outcome(reward: Any, info: Any, done: Any) -> Outcome:
    if not isinstance(info, Mapping) or any(key not in info for key in _FIGURES):
        raise InputError(f"evaluate reads {' and '.join(_FIGURES)} from the env's info, but a wrapper has removed them")
    use, limit = (np.atleast_2d(info[key]).T for key in _FIGURES)
    return Outcome(np.asarray(reward), use, limit, np.asarray(done))


def _observed_states(observation: Any, problem: Problem) -> Ints:
    if not isinstance(observation, Mapping) or np.shape(observation.get("states", 0))[-1:] != (problem.n_agents,):
        raise InputError("a plan acts on observation['states'], one per agent, but a wrapper has changed that form")
    states = np.atleast_2d(observation["states"])
    known = (states >= 0) & (states < problem.type_shapes[problem.type_of, 0]) & (states % 1 == 0)
    if not known.all():
        episode, agent = np.argwhere(~known)[0]
        raise InputError(f"the env shows agent {agent} in state {states[episode, agent]}, which it does not have")
    return states.T.astype(np.int32, order="C")
