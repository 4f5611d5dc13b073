"""A plan as a policy: from the observations of our Gymnasium envs to their actions."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mmdp_gym.arrays import Bools, Ints, Keys
from mmdp_gym.checks import whole_number
from mmdp_gym.errors import InputError
from mmdp_gym.plans.observations import time_and_states
from mmdp_gym.plans.policies import Policies

# Sets the policy's draws apart from those of an env or a wrapper that was given the same seed.
_OWN_STREAM = (2,)


class TeamPolicy:
    """What `Plan.as_policy` returns. Each agent acts on the time and its own state alone.

    It remembers what each env's agents drew for their episode. So give it the same envs in the same order in every
    call, and make another policy for envs that are stepped separately.
    """

    _last_time: Ints
    _keys: Keys
    _tables: Ints

    def __init__(self, policies: Policies, seed: int | None) -> None:
        self.policies = policies
        self.problem = policies.problem
        entropy = None if seed is None else whole_number("seed", seed, least=0)
        self._generator = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=_OWN_STREAM))
        self._cohort_of = policies.cohort_of.astype(np.int64)
        self._shapes = policies.problem.type_shapes[policies.problem.type_of]
        self._forget(0)

    def __call__(self, observation: Any) -> Ints:
        """Returns an action for each agent; for the `observation` of a vector env, a row of them for each copy."""
        return self.predict(observation)[0]

    def predict(
        self,
        observation: Any,
        state: object = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = False,
        action_masks: object = None,
    ) -> tuple[Ints, None]:
        """The same, as Stable-Baselines3 asks a model.

        Args:
            observation: a `Dict` or a flat one, of one env or of many.
            state: ignored.
            episode_start: for each env, whether a new episode starts. That is also taken to be so where the time is 0
                or has gone back, so only episodes that start under way can need it.
            deterministic: ignored, since a plan keeps its limits only if its agents draw as planned.
            action_masks: ignored, since a plan takes no forbidden action.

        Returns:
            The actions, and None.
        """
        from mmdp_gym.kernels import stepping  # loads numba

        time, states = time_and_states(observation, self.problem)
        by_agent = np.atleast_2d(states).T
        time = np.atleast_1d(time)
        if len(time) != len(self._last_time):
            self._forget(len(time))
        starting = (time == 0) | (time < self._last_time) | _flags(episode_start, len(time))
        if starting.any():
            self._keys[starting] = keys = self._generator.bit_generator.random_raw(int(starting.sum()))
            self._tables[:, starting] = stepping.draw_tables(self.policies.packed, self._cohort_of, keys)
        self._last_time = time

        # A vector env shows the horizon once, and ignores the action that it gets for it.
        step = np.minimum(time, self.problem.horizon - 1)
        actions = np.empty(by_agent.shape, dtype=np.int64)
        for t in np.unique(step).tolist():
            envs = np.flatnonzero(step == t)
            tables = self._tables.take(envs, axis=1)
            seen = by_agent[:, envs].astype(np.int32, order="C")
            chosen = np.empty_like(tables)
            stepping.act(self.policies.packed, self._shapes, tables, self._keys[envs], t, seen, chosen)
            actions[:, envs] = chosen
        return np.ascontiguousarray(actions.T).reshape(states.shape), None

    def _forget(self, n_envs: int) -> None:
        self._last_time = np.full(n_envs, np.iinfo(np.int64).max)
        self._keys = np.zeros(n_envs, dtype=np.uint64)
        self._tables = np.zeros((len(self._cohort_of), n_envs), dtype=np.int64)


def _flags(episode_start: ArrayLike | None, n_envs: int) -> Bools:
    flags = np.asarray(False if episode_start is None else episode_start, dtype=np.bool_)
    if flags.shape not in ((), (n_envs,)):
        raise InputError(f"episode_start has shape {flags.shape}, but the observation is of {n_envs} envs")
    return flags
