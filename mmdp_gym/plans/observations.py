"""The two forms in which a team is observed. The envs write them, and a plan that acts as a policy reads them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from mmdp_gym.arrays import Ints, first_true, offsets
from mmdp_gym.checks import one_of
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem

_INT64 = np.dtype(np.int64)


class DictForm:
    """A `Dict` of the `time` and the agents' `states`."""

    def __init__(self, problem: Problem) -> None:
        self._n_states = problem.type_shapes[problem.type_of, 0]
        self._horizon = problem.horizon
        self._times = np.arange(self._horizon + 1, dtype=np.int64)  # quicker to index than to call np.int64

    def space(self) -> spaces.Space[Any]:
        return spaces.Dict({"time": spaces.Discrete(self._horizon + 1), "states": spaces.MultiDiscrete(self._n_states)})

    def one(self, time: int, states: Ints) -> Any:
        """A new observation of `(agents,)` states."""
        return {"time": self._times[time], "states": states.astype(_INT64)}

    def batch(self, time: Ints, states: Ints) -> Any:
        """New observations of `(batch,)` times and `(batch, agents)` states, as a vector env gives them."""
        return {"time": time.copy(), "states": states.astype(np.int64, order="C")}

    def read(self, observation: Any) -> tuple[Ints, Ints]:
        """The checked time and states of one observation or of a batch: `(...,)` and `(..., agents)`."""
        if not {"time", "states"} <= observation.keys():
            raise InputError(f"an observation must have the keys 'time' and 'states', not {list(observation)}")
        time = _numbers(observation["time"])
        states = _numbers(observation["states"])
        if states.shape[-1:] != self._n_states.shape or states.ndim > 2 or time.size * states.shape[-1] != states.size:
            raise InputError(
                f"the observation has states of shape {states.shape} and a time of shape {time.shape}; "
                f"expected {len(self._n_states)} states and one time for each env"
            )
        if (bad := ~_is_below(time, self._horizon + 1)).any():
            raise InputError(f"the env shows the time {time[bad][0]}, but the horizon is {self._horizon}")
        if (bad := ~_is_below(states, self._n_states)).any():
            agent = first_true(bad)[-1]
            raise InputError(f"the env shows agent {agent} in state {states[bad][0]}, which it does not have")
        return time.astype(np.int64).reshape(states.shape[:-1]), states.astype(np.int64)


class FlatForm(DictForm):
    """What Gymnasium's `FlattenObservation` makes of that: each agent's state and then the time, all one-hot."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        edges = offsets(self._n_states)
        self._state_starts = edges[:-1]
        self._time_start = int(edges[-1])
        self._width = self._time_start + self._horizon + 1

    def space(self) -> spaces.Space[Any]:
        return spaces.Box(0, 1, (self._width,), np.int64)

    def one(self, time: int, states: Ints) -> Any:
        observation = np.zeros(self._width, dtype=np.int64)
        observation[self._state_starts + states] = observation[self._time_start + time] = 1
        return observation

    def batch(self, time: Ints, states: Ints) -> Any:
        observations = np.zeros(len(time) * self._width, dtype=np.int64)
        rows = np.arange(0, len(observations), self._width)
        observations[states.T + self._state_starts[:, None] + rows] = observations[rows + self._time_start + time] = 1
        return observations.reshape(-1, self._width)

    def read(self, observation: Any) -> tuple[Ints, Ints]:
        given = _numbers(observation)
        if given.shape[-1:] != (self._width,) or given.ndim > 2:
            raise InputError(f"the observation has shape {given.shape}; a flat one has {self._width} entries an env")
        starts = np.append(self._state_starts, self._time_start)
        is_set = given != 0
        if (given[is_set] != 1).any() or (np.add.reduceat(is_set, starts, axis=-1, dtype=np.int64) != 1).any():
            raise InputError("the flat observation is not one-hot; has a wrapper changed it, such as by normalising?")
        values = is_set.nonzero()[-1].reshape(*given.shape[:-1], len(starts)) - starts
        return values[..., -1], values[..., :-1]


FORMS = {"dict": DictForm, "flat": FlatForm}


def form_named(name: str, problem: Problem) -> DictForm:
    return FORMS[one_of("observation", name, FORMS)](problem)


def time_and_states(observation: Any, problem: Problem) -> tuple[Ints, Ints]:
    """Read an observation in either form, of one env or of many."""
    return (DictForm if isinstance(observation, Mapping) else FlatForm)(problem).read(observation)


def _numbers(given: Any) -> Any:
    try:
        if (array := np.asarray(given)).dtype.kind in "biuf":
            return array
    except ValueError:
        pass
    raise InputError(f"an observation must hold arrays of numbers, not a {type(given).__name__}")


def _is_below(values: Any, counts: Ints | int) -> Any:
    return (values >= 0) & (values < counts) & (values == np.floor(values))
