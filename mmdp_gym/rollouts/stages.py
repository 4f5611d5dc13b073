"""Where episodes run: the simulator itself, or a user's env or vector env, stepped as it is."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import concatenate, create_empty_array
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker
from numpy.typing import ArrayLike

from mmdp_gym.arrays import Bools, Floats, Ints, Keys
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days
from mmdp_gym.plans.observations import DictForm
from mmdp_gym.rollouts.env_protocol import (
    AnyEnv,
    ListOfEnvs,
    LoggedEnv,
    SimulatedEnv,
    SingleEnv,
    VectorEnv,
    snapshot_of,
)
from mmdp_gym.rollouts.step_log import FIGURES, Taken, as_shown

# A wrapper may pass over a call without stepping the env. One that does so this often in a row never will step it.
_MAX_IDLE_CALLS = 1000

Spaces = tuple[gym.Space[Any], gym.Space[Any]]


class StepOutcome(NamedTuple):
    """One step of a batch of episodes. `use` and `limit` are `(k, batch)`, and `info` is laid out as an env's."""

    reward: Floats
    use: Floats
    limit: Floats
    done: Bools
    info: Mapping[str, Any]


class Stage(Protocol):
    """Runs `size` episodes side by side."""

    problem: Problem
    days: Days | None
    """Of which each episode draws one."""
    size: int

    @property
    def spaces(self) -> Spaces:
        """Of one episode's observations and actions."""

    def reset(self, seeds: Keys) -> None: ...

    def step(self, t: int, act: Callable[[int], Ints]) -> StepOutcome:
        """What happens in step `t`. Under a wrapper that repeats actions, not every step asks `act` for new ones."""

    def states(self) -> Ints:
        """The agents' own states, as observed if the observation still has them: C-ordered int32, `(agents, size)`."""

    def truth(self) -> tuple[Ints, Ints]:
        """The `(size,)` times and `(size, agents)` states, whatever is observed."""

    def observations(self) -> Any:
        """The whole team's observations, batched as a vector env gives them."""

    def action_masks(self) -> Bools:
        """For each episode, the agents' masks end to end. An env's wrappers may have changed them."""


class SimulatorStage:
    def __init__(self, problem: Problem, size: int, days: Days | None = None, *, per_agent: bool = False) -> None:
        from mmdp_gym.rollouts.simulator import Simulator

        self.problem = problem
        self.days = days
        self.size = size
        self._simulator = Simulator(problem, size, days, per_agent=per_agent)

    @property
    def spaces(self) -> Spaces:
        problem = self.problem
        return DictForm(problem).space(), gym.spaces.MultiDiscrete(problem.type_shapes[problem.type_of, 1])

    def reset(self, seeds: Keys) -> None:
        self._simulator.reset(seeds)

    def step(self, t: int, act: Callable[[int], Ints]) -> StepOutcome:
        result = self._simulator.step(act(t))
        rows = self._simulator.rows
        done = self._simulator.time == self.problem.horizon
        info = {key: result[getattr(rows, key)].T for key in ("agent_reward", "resource_use", "violation")}
        return StepOutcome(result[rows.reward], result[rows.resource_use], result[rows.resource_limit], done, info)

    def states(self) -> Ints:
        return self._simulator.states

    def truth(self) -> tuple[Ints, Ints]:
        return self._simulator.time, self._simulator.states.T

    def observations(self) -> Any:
        return {"time": self._simulator.time.copy(), "states": self._simulator.states.T.astype(np.int64, order="C")}

    def action_masks(self) -> Bools:
        return self._simulator.action_masks()


class _StageOfEnv:
    """What the stages of an env and of a vector env share."""

    _observation: Any

    def __init__(self, env: AnyEnv, observation_space: gym.Space[Any], action_space: gym.Space[Any]) -> None:
        self.env = env
        self.problem = problem_of(env)
        self.days = days_of(env)
        self.spaces = observation_space, action_space
        self._n_states = self.problem.type_shapes[self.problem.type_of, 0]
        shown = observation_space.spaces.get("states") if isinstance(observation_space, gym.spaces.Dict) else None
        self._shows_states = shown == gym.spaces.MultiDiscrete(self._n_states)

    def states(self) -> Ints:
        states = np.atleast_2d(self._observation["states"] if self._shows_states else self.truth()[1])
        if states.shape[1:] != self._n_states.shape:
            raise InputError("a plan acts on observation['states'], one per agent, but a wrapper has changed that form")
        if not (known := (states >= 0) & (states < self._n_states) & (states % 1 == 0)).all():
            episode, agent = np.argwhere(~known)[0]
            raise InputError(f"the env shows agent {agent} in state {states[episode, agent]}, which it does not have")
        return states.T.astype(np.int32, order="C")

    def truth(self) -> tuple[Ints, Ints]:
        snapshot = snapshot_of(self.env)
        if snapshot is None:
            core = self.env.unwrapped
            raise InputError(f"the states of {core} cannot be read, since it is not built on an env of mmdp-gym")
        return snapshot.time, snapshot.states


class EnvStage(_StageOfEnv):
    """A wrapper may take any number of steps in one call. Those that it does not show are read from the env itself."""

    env: SingleEnv
    size = 1

    def __init__(self, env: SingleEnv) -> None:
        super().__init__(env, env.observation_space, env.action_space)
        core = env.unwrapped
        self._log = core.step_log if isinstance(core, LoggedEnv) else None
        self._taken: deque[StepOutcome] = deque()

    def reset(self, seeds: Keys) -> None:
        mark = self._log.count if self._log else 0
        self._observation, info = self.env.reset(seed=int(seeds[0]))
        self._taken.clear()
        if self._log and (steps := self._log.since(mark)):
            self._queue(0, steps, 0.0, done=False)
        else:
            _check_unused(info)

    def step(self, t: int, act: Callable[[int], Ints]) -> StepOutcome:
        earned = 0.0
        calls = 0
        while not self._taken:
            mark = self._log.count if self._log else 0
            result: tuple[Any, ...] = self.env.step(act(t)[:, 0].copy())
            # Counted from the ends, so that Safety-Gymnasium's six values work too.
            self._observation, reward, *_, terminated, truncated, info = result
            earned += float(reward)
            calls += 1
            steps = as_shown(self._log.since(mark), info) if self._log else [Taken(t, info)]
            if steps:
                self._queue(t, steps, earned, done=terminated or truncated)
            elif terminated or truncated or calls == _MAX_IDLE_CALLS:
                raise InputError(f"a wrapper keeps the env from taking step {t}, so that step cannot be measured")
        return self._taken.popleft()

    def _queue(self, first: int, steps: list[Taken], reward: float, *, done: bool) -> None:
        for due, (time, figures, _) in enumerate(steps, first):
            if time != due:
                raise InputError(f"the env took step {time} where step {due} was due: {_WHOLE_EPISODES}")
            is_last = due == first + len(steps) - 1
            self._taken.append(_outcome([reward if is_last else 0.0], figures, [done and is_last]))

    def observations(self) -> Any:
        return batched(self.spaces[0], [self._observation])

    def action_masks(self) -> Bools:
        return np.reshape(self.env.get_wrapper_attr("action_masks")(), (1, -1))


class VectorEnvStage(_StageOfEnv):
    env: VectorEnv

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env, env.single_observation_space, env.single_action_space)
        self.size = env.num_envs

    def reset(self, seeds: Keys) -> None:
        self._observation, info = self.env.reset(seed=int(seeds[0]))
        self._running = np.ones(self.size, dtype=np.bool_)
        self._latest = snapshot_of(self.env)
        if self._latest is not None and (time := self._latest.time.max()):
            raise InputError(f"the env is at step {time} after its reset: {_WHOLE_EPISODES}")
        _check_unused(info)

    def step(self, t: int, act: Callable[[int], Ints]) -> StepOutcome:
        self._observation, reward, terminated, truncated, info = self.env.step(act(t).T.copy())
        done = np.logical_or(terminated, truncated)
        self._check_one_step(t, done if "final_info" in info else np.zeros_like(done))
        self._running &= ~done
        if done.any() and not done.all() and self.env.metadata.get("autoreset_mode") == AutoresetMode.DISABLED:
            self._observation, _ = self.env.reset(options={"reset_mask": done})  # or it could not step on
        if "final_info" in info:  # same-step autoreset has moved the last step's figures there
            ended = done[:, None]
            info = {key: np.where(ended, info["final_info"][key], info[key]) for key in FIGURES}
        return _outcome(reward, info, done)

    def observations(self) -> Any:
        return self._observation

    def action_masks(self) -> Bools:
        core: Any = self.env.unwrapped
        return np.array(core.call("action_masks") if isinstance(core, ListOfEnvs) else core.action_masks())

    def _check_one_step(self, t: int, restarted: Bools) -> None:
        before = self._latest
        after = self._latest = snapshot_of(self.env)
        if before is None or after is None:
            return
        steps = (after.steps - before.steps)[self._running]
        if (steps != 1).any():
            raise InputError(
                f"a wrapper skips or repeats steps: it took {steps[steps != 1][0]} in one call. The copies of a vector "
                "env must keep in step, so evaluate a single env with that wrapper instead"
            )
        if (after.time[self._running & ~restarted] != t + 1).any():
            raise InputError(f"a wrapper has reset the env in step {t}; leave that to the vector env's autoreset")


def batched(space: gym.Space[Any], observations: Sequence[Any]) -> Any:
    """Observations as a vector env gives them, with a row for each."""
    empty: Any = create_empty_array(space, len(observations))
    return concatenate(space, observations, empty)


def problem_of(source: object) -> Problem:
    """The problem that an env runs."""
    if isinstance(source, Problem):
        return source
    if not isinstance(source, gym.Env | gym.vector.VectorEnv):
        raise InputError(f"env must be a Gymnasium env, a vector env or a Problem, not a {type(source).__name__}")
    core = source.unwrapped
    problem = core.get_attr("problem")[0] if isinstance(core, ListOfEnvs) else getattr(core, "problem", None)
    if not isinstance(problem, Problem):
        raise InputError(f"{core} is not an mmdp-gym environment: it has no `problem`")
    return problem


def days_of(source: object) -> Days | None:
    """The days that an env draws from. None for one that has none, and for anything else."""
    core = source.unwrapped if isinstance(source, gym.Env | gym.vector.VectorEnv) else None
    if isinstance(core, ListOfEnvs):
        days = core.get_attr("days")[0] if all(core.call("has_wrapper_attr", "days")) else None
    else:
        days = getattr(core, "days", None)
    return days if isinstance(days, Days) else None


def stage_of(env: AnyEnv) -> Stage:
    return EnvStage(env) if isinstance(env, gym.Env) else VectorEnvStage(env)


_WHOLE_EPISODES = (
    "evaluate measures whole episodes, one at a time. For the rest of an episode, evaluate on problem.remaining(...)"
)


def _check_unused(opening: object) -> None:
    if isinstance(opening, Mapping) and np.any(opening.get("cumulative_use", 0)):
        raise InputError(f"the env starts with resources already used: {_WHOLE_EPISODES}")


def is_bare(env: object) -> bool:
    """Whether this is our env under gym.make's own wrappers: no other wrapper, time limit, subclass or patch."""
    if {"step", "reset", "action_masks"} & vars(env).keys() or vars(env).get("max_episode_steps"):
        return False
    if isinstance(env, gym.Wrapper):
        return type(env) in (OrderEnforcing, PassiveEnvChecker) and is_bare(env.env)
    return isinstance(env, SimulatedEnv) and env.is_stock


def _outcome(reward: ArrayLike, info: object, done: ArrayLike) -> StepOutcome:
    if not isinstance(info, Mapping) or any(key not in info for key in FIGURES):
        raise InputError(f"evaluate reads {' and '.join(FIGURES)} from the env's info, but a wrapper has removed them")
    use, limit = (np.atleast_2d(info[key]).T for key in FIGURES)
    return StepOutcome(np.asarray(reward), use, limit, np.asarray(done, dtype=np.bool_), info)
