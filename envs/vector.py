"""The native vector environment. It agrees bit for bit with a SyncVectorEnv of single environments."""

from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space, iterate
from numpy.typing import NDArray

from mmdp_gym.arrays import Bools, Floats
from mmdp_gym.checks import MAX_AGENTS, one_of, whole_number
from mmdp_gym.envs.catalogue import EnvDays, ProblemLike, resolve
from mmdp_gym.envs.episodes import Episodes, checked_actions, team_spaces
from mmdp_gym.envs.rendering import METADATA, Renderer
from mmdp_gym.envs.starts import Start, known_options, start_in_copies
from mmdp_gym.errors import InputError
from mmdp_gym.plans.observations import form_named
from mmdp_gym.rollouts.env_protocol import Snapshot


class TeamVectorEnv(VectorEnv[Any, NDArray[Any], NDArray[Any]]):
    """Copies of a `TeamEnv`, stepped by one compiled call. `gymnasium.make_vec` builds one for each of our ids.

    Observations, actions, rewards and info are those of `TeamEnv`, with a row for each copy.

    Args:
        problem: a Problem, or a domain: its name, its class or an instance.
        days: draw one of these for each episode, as for `TeamEnv`.
        num_envs: the number of copies.
        autoreset_mode: when a finished copy restarts: "NextStep", "SameStep" or "Disabled".
        max_episode_steps: truncate an episode after this many steps, as Gymnasium's `TimeLimit` does.
        observation: "dict" or "flat", as for `TeamEnv`.
        render_mode: "ansi" or "rgb_array".
        **parameters: of the domain.

    Attributes:
        problem: the model that the planners take.
        days: the `Days` that it draws from, or None.
        observation_form: "dict" or "flat".
    """

    def __init__(
        self,
        problem: ProblemLike | None = None,
        *,
        days: EnvDays | None = None,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        observation: str = "dict",
        render_mode: str | None = None,
        **parameters: Any,
    ) -> None:
        if not isinstance(autoreset_mode, AutoresetMode):
            autoreset_mode = AutoresetMode(one_of("autoreset_mode", autoreset_mode, [m.value for m in AutoresetMode]))
        self.autoreset_mode = autoreset_mode
        self.metadata = METADATA | {"autoreset_mode": autoreset_mode}
        self.num_envs = whole_number("num_envs", num_envs, most=MAX_AGENTS)
        unlimited = max_episode_steps in (None, -1)  # as for gymnasium.make
        self.max_episode_steps = None if unlimited else whole_number("max_episode_steps", max_episode_steps)
        self.problem, self.days, domain = resolve(problem, days, parameters)
        self.single_observation_space, self.single_action_space = team_spaces(self.problem, observation)
        self.observation_form = observation
        self._form = form_named(observation, self.problem)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.render_mode = render_mode
        self._episodes = Episodes(self.problem, self.num_envs, self.days)
        self._renderer = None if render_mode is None else Renderer(render_mode, self._episodes.simulator, domain)
        self._all = np.ones(self.num_envs, dtype=np.bool_)
        self._started = ~self._all
        self._ended = ~self._all
        self._steps = 0
        self._steps_at_start = np.zeros(self.num_envs, dtype=np.int64)

    def reset(
        self, *, seed: int | list[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start new episodes. Those that autoreset starts later begin at step 0.

        Args:
            seed: copy `i` gets `seed + i`, or `seed[i]`.
            options: `time`, `states`, `used` and `day` as for `TeamEnv.reset`, each once for all copies or with an
                entry for each. `reset_mask` has a boolean for each copy, and picks those to reset.

        Returns:
            The observations and the info.
        """
        options = known_options(options, self.days, "reset_mask")
        which = np.asarray(options.pop("reset_mask", self._all))
        if which.shape != self._all.shape or which.dtype != np.bool_:
            raise InputError(f"reset_mask must hold {self.num_envs} booleans, not {which.dtype} of shape {which.shape}")
        which = which.copy()  # the kernel wants it contiguous and writable
        start = start_in_copies(options, self.problem, self.days, which)
        if seed is not None:
            self._episodes.streams.seed(seed, which, self.np_random)
            if np.isscalar(seed):
                super().reset(seed=whole_number("seed", seed, 0))
                self._episodes.streams.adopt(self.np_random)
        result = self._start_next(which, start)
        self._started |= which
        self._ended &= ~which
        return self._observation(), self._info(result, which)

    def step(self, actions: NDArray[Any]) -> tuple[Any, Floats, Bools, Bools, dict[str, Any]]:
        """Take a step in every copy.

        Args:
            actions: `(num_envs, agents)`.

        Returns:
            The observations, the rewards, which episodes have reached the horizon, which are truncated, and the info.
        """
        simulator = self._episodes.simulator
        restarting = self._ended
        idle = ~self._started | (restarting & (self.autoreset_mode is AutoresetMode.DISABLED))
        if idle.any():
            raise ResetNeeded(f"no episode is running in environment {idle.argmax()}: call reset() before step()")
        result = self._advance(actions, restarting)
        rewards = result[simulator.rows.reward].copy()
        terminated = simulator.time == self.problem.horizon
        truncated = self._steps - self._steps_at_start >= (self.max_episode_steps or np.inf)
        ended = terminated | truncated
        final = {}
        if self.autoreset_mode is not AutoresetMode.SAME_STEP:
            self._ended = ended
        elif ended.any():
            final = self._final(result, ended)
            np.copyto(result, self._start_next(ended), where=ended)
        return self._observation(), rewards, terminated, truncated, self._info(result, self._all) | final

    def render(self) -> Any:
        """A frame for each copy; None without a `render_mode`."""
        return tuple(map(self._renderer.frame, range(self.num_envs))) if self._renderer else None

    def action_masks(self) -> Bools:
        """Which actions are allowed now: for each copy, its agents' masks end to end."""
        return self._episodes.simulator.action_masks()

    def snapshot(self) -> Snapshot:
        """Each copy's true time and states, whatever wrappers show, and the number of steps ever taken."""
        simulator = self._episodes.simulator
        return Snapshot(simulator.time.copy(), np.full(self.num_envs, self._steps), simulator.states.copy().T)

    @property
    def is_stock(self) -> bool:
        """False in a subclass, which `evaluate` therefore steps as it is."""
        return type(self) is TeamVectorEnv

    def _advance(self, actions: NDArray[Any], restarting: Bools) -> Floats:
        """Step all copies but those that restart instead."""
        by_agent = checked_actions(actions, (self.num_envs, self.problem.n_agents)).T.copy()
        if any_restart := restarting.any():
            # The kernel steps every slot, so give these a harmless step within the horizon, and then discard it.
            by_agent[:, restarting] = 0
            self._episodes.simulator.time[restarting] = 0
        result = self._episodes.step(by_agent, self.np_random)
        self._steps += 1
        if self._renderer:
            self._renderer.record(result)
        if any_restart:
            np.copyto(result, self._start_next(restarting), where=restarting)
        return result

    def _start_next(self, which: Bools, start: Start | None = None) -> Floats:
        self._steps_at_start[which] = self._steps
        result = self._episodes.start_next(which, self.np_random, start)
        if self._renderer:
            self._renderer.restart(which)
        return result

    def _final(self, result: Floats, which: Bools) -> dict[str, Any]:
        """The last observation and info of the episodes that end, which their restart is about to overwrite."""
        simulator = self._episodes.simulator
        last = self._form.batch(simulator.time[which], simulator.states.T[which])
        observations = np.full(self.num_envs, None, dtype=object)
        observations[which] = np.fromiter(iterate(self.observation_space, last), dtype=object)
        return _marked({"final_obs": observations, "final_info": self._info(result, which)}, which)

    def _observation(self) -> Any:
        return self._form.batch(self._episodes.simulator.time, self._episodes.simulator.states.T)

    def _info(self, result: Floats, which: Bools) -> dict[str, Any]:
        info = self._episodes.info(result if which is self._all else np.where(which, result, 0.0))
        if self.days is not None:
            info["day"] = np.where(which, self._episodes.simulator.day, 0)
        return _marked(info, which)


def _marked(info: dict[str, Any], which: Bools) -> dict[str, Any]:
    """Gymnasium's convention: `info["_key"]` says which sub-environments have `info["key"]`."""
    return info | {f"_{key}": which.copy() for key in info}
