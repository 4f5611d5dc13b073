"""The native vector environment. It agrees bit for bit with a SyncVectorEnv of single environments."""

from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from mmdp_gym.arrays import Bools, Floats
from mmdp_gym.checks import one_of, whole_number
from mmdp_gym.envs.catalogue import resolve
from mmdp_gym.envs.episodes import Episodes, checked_actions, team_spaces
from mmdp_gym.envs.rendering import METADATA, Renderer
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem


class TeamVectorEnv(VectorEnv[dict[str, Any], NDArray[Any], NDArray[Any]]):
    """`num_envs` copies of a `TeamEnv`, stepped by one call of the kernel."""

    def __init__(
        self,
        problem: Problem | str | None = None,
        *,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        **parameters: Any,
    ) -> None:
        if not isinstance(autoreset_mode, AutoresetMode):
            autoreset_mode = AutoresetMode(one_of("autoreset_mode", autoreset_mode, [m.value for m in AutoresetMode]))
        self.autoreset_mode = autoreset_mode
        self.metadata = METADATA | {"autoreset_mode": autoreset_mode}
        self.num_envs = whole_number("num_envs", num_envs)
        self.problem, domain = resolve(problem, parameters)
        self.single_observation_space, self.single_action_space = team_spaces(self.problem)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.render_mode = render_mode
        self._episodes = Episodes(self.problem, self.num_envs)
        self._renderer = None if render_mode is None else Renderer(render_mode, self._episodes.simulator, domain)
        self._all = np.ones(self.num_envs, dtype=np.bool_)
        self._ended = ~self._all

    def reset(
        self, *, seed: int | list[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Sub-environment `i` gets `seed + i` or `seed[i]`. `options["reset_mask"]` picks those to reset."""
        which = np.asarray((options or {}).get("reset_mask", self._all))
        if which.shape != self._all.shape or which.dtype != np.bool_:
            raise InputError(f"reset_mask must hold {self.num_envs} booleans, not {which.dtype} of shape {which.shape}")
        which = which.copy()  # the kernel wants it contiguous and writable
        if seed is not None:
            self._episodes.seed(seed, which)
            if np.isscalar(seed):
                super().reset(seed=whole_number("seed", seed, 0))
        self._episodes.start_next(which)
        self._ended &= ~which
        return self._observation(), self._info(self._episodes.opening_result(self.num_envs), which)

    def step(self, actions: NDArray[Any]) -> tuple[dict[str, Any], Floats, Bools, Bools, dict[str, Any]]:
        episodes, simulator, restarting = self._episodes, self._episodes.simulator, self._ended
        idle = ~episodes.started | (restarting & (self.autoreset_mode is AutoresetMode.DISABLED))
        if idle.any():
            raise ResetNeeded(f"no episode is running in environment {idle.argmax()}: call reset() before step()")
        result = self._advance(actions, restarting)
        if self._renderer:
            self._renderer.record(result)
        rewards = result[simulator.rows.reward].copy()
        terminated = simulator.time == self.problem.horizon
        final: dict[str, Any] = {}
        if self.autoreset_mode is not AutoresetMode.SAME_STEP:
            self._ended = terminated.copy()
        elif terminated.any():
            final = self._final(result, terminated)
            self._restart(terminated, result)
        return self._observation(), rewards, terminated, ~self._all, self._info(result, self._all) | final

    def render(self) -> Any:
        """A frame for each sub-environment; None without a `render_mode`."""
        return tuple(map(self._renderer.frame, range(self.num_envs))) if self._renderer else None

    def action_masks(self) -> Bools:
        """Which actions are allowed now: for each sub-environment, its agents' masks end to end."""
        return self._episodes.current_masks()

    def _advance(self, actions: NDArray[Any], restarting: Bools) -> Floats:
        """Step all sub-environments but those that restart instead."""
        simulator = self._episodes.simulator
        by_agent = checked_actions(actions, (self.num_envs, self.problem.n_agents)).T.copy()
        if not restarting.any():
            return simulator.step(by_agent)
        # The kernel steps every slot, so give these a harmless step within the horizon, and then discard it.
        by_agent[:, restarting], simulator.time[restarting] = 0, 0
        result = simulator.step(by_agent)
        self._restart(restarting, result)
        return result

    def _restart(self, which: Bools, result: Floats) -> None:
        self._episodes.start_next(which)
        np.copyto(result, self._episodes.opening_result(1), where=which)

    def _final(self, result: Floats, which: Bools) -> dict[str, Any]:
        """The last observation and info of the episodes that end, which their restart is about to overwrite."""
        observations = np.full(self.num_envs, None, dtype=object)
        time = np.int64(self.problem.horizon)
        observations[which] = [{"time": time, "states": states} for states in self._observation()["states"][which]]
        return _marked({"final_obs": observations, "final_info": self._info(result, which)}, which)

    def _observation(self) -> dict[str, Any]:
        simulator = self._episodes.simulator
        return {"time": simulator.time.copy(), "states": simulator.states.T.astype(np.int64, order="C")}

    def _info(self, result: Floats, which: Bools) -> dict[str, Any]:
        return _marked(self._episodes.info(result if which is self._all else np.where(which, result, 0.0)), which)


def _marked(info: dict[str, Any], which: Bools) -> dict[str, Any]:
    """Gymnasium's convention: `info["_key"]` says which sub-environments have `info["key"]`."""
    return info | {f"_{key}": which.copy() for key in info}
