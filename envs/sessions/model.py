"""The model of a car park: how often cars arrive and leave in each step, and what they need, on the days to fit on."""

from datetime import timedelta
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats, Ints, offsets
from mmdp_gym.envs.domain import MAX_NUMBERS
from mmdp_gym.envs.sessions.ports import Ports
from mmdp_gym.envs.sessions.states import ACTION_NAMES, CHARGE, EMPTY, WAIT, States
from mmdp_gym.envs.sessions.stays import Stays
from mmdp_gym.errors import InputError
from mmdp_gym.model.agent import AgentModel
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Resource
from mmdp_gym.model.transitions import SparseRows

# A count is pulled towards that of the whole car park, or of the whole day, as if it had this many more cases.
_PRIOR_CASES = 5.0
# Every state stays possible in every step, so that a plan says what to do in it.
_MIN_CHANCE = 1e-4
_UNSEEN_SHARE = 1e-3
# In the transitions of one state in one step: where their rows start, their next states and their probabilities.
_NUMBERS_PER_STATE = 12


class _Counts(NamedTuple):
    """By group and step: the cars that arrive, that have just left, and that were there in the step before."""

    arrived: Floats
    left: Floats
    present: Floats


class _Cars(NamedTuple):
    """What the ports of one power have in common."""

    arrival_states: Floats
    """`(steps, states)`: the chance of the state in which a car arrives."""
    rewards: Floats
    state_names: tuple[str, ...]


def fitted_problem(stays: Stays, ports: Ports, states: States, resource: Resource) -> Problem:
    """`stays` are those to fit on."""
    window = states.window
    if (numbers := len(ports.names) * window.horizon * states.count * _NUMBERS_PER_STATE) > MAX_NUMBERS:
        raise InputError(
            f"{len(ports.names):,} ports in {window.horizon:,} steps would take tables of {numbers:.2g} numbers, where "
            f"the limit is {MAX_NUMBERS:,}; give a larger step_minutes, or fewer hours from start to end"
        )
    moves = _Moves(states, _departure_chances(stays, states))
    cars_at = {kw: _cars(stays, ports, states, kw) for kw in set(ports.kw.tolist())}
    agents = []
    for name, kw, arrives in zip(ports.names, ports.kw.tolist(), _arrival_chances(stays, ports, states), strict=True):
        cars = cars_at[kw]
        entering = arrives[:, None] * cars.arrival_states
        entering[:, EMPTY] = 1 - arrives
        agents.append(
            AgentModel(
                moves.rows(entering),
                cars.rewards,
                kw * states.charges,
                entering[0],
                states.allowed,
                name=name,
                state_names=cars.state_names,
                action_names=ACTION_NAMES,
            )
        )
    return Problem(agents, window.horizon, [resource], step_length=timedelta(seconds=window.step))


class _Moves:
    """The transitions of any port. In each step, the row of an empty port comes first, and only it differs by port."""

    def __init__(self, states: States, leaves: Floats) -> None:
        horizon = states.window.horizon
        # A move at step t is decided by the chances of step t + 1.
        self._following = np.minimum(np.arange(horizon) + 1, horizon - 1)
        occupied = states.allowed.copy()
        occupied[EMPTY] = False
        lengths = np.where(occupied, 2, 0)
        lengths[EMPTY, WAIT] = states.count
        self._starts = offsets(np.tile(lengths.ravel(), horizon))

        stays_in = states.after[occupied]
        targets = np.column_stack([np.full(len(stays_in), EMPTY), stays_in])
        self._next_state = np.tile(np.append(np.arange(states.count), targets), horizon).astype(np.int32)
        gone = leaves[self._following][:, occupied.nonzero()[0]]
        self._of_occupied = np.stack([gone, 1 - gone], axis=-1).reshape(horizon, -1)

    def rows(self, entering: Floats) -> SparseRows:
        """`entering` is `(steps, states)`: the chance of each state at a port that was empty in the step before."""
        probability = np.hstack([entering[self._following], self._of_occupied])
        return SparseRows(self._starts, self._next_state, probability.ravel())


def _arrival_chances(stays: Stays, ports: Ports, states: States) -> Floats:
    """`(ports, steps)`: that an empty port has a car in that step."""
    arrived, _, present = _counts(stays, stays.port, len(ports.names), states)
    empty = np.maximum(len(np.unique(stays.day)) - present, arrived)
    chances = _pulled(arrived, empty, _pulled(arrived.sum(axis=0), empty.sum(axis=0), 0.0))
    return chances.clip(_MIN_CHANCE, 1 - _MIN_CHANCE)


def _departure_chances(stays: Stays, states: States) -> Floats:
    """`(steps, states)`: that the car of the step before has left."""
    _, left, present = _counts(stays, states.class_of(stays), states.n_classes, states)
    overall = _pulled(left.sum(axis=0), present.sum(axis=0), left.sum() / max(present.sum(), 1))
    by_class = np.tile(_pulled(left, present, overall), (states.top_level, 1))
    return np.vstack([overall, overall, by_class]).T.clip(_MIN_CHANCE, 1 - _MIN_CHANCE)


def _cars(stays: Stays, ports: Ports, states: States, kw: float) -> _Cars:
    """From the stays at the ports of this power, or from all if those have none."""
    is_own = ports.kw[stays.port] == kw
    own = stays.take(is_own) if is_own.any() else stays
    arrival_state = states.on_arrival(own, kw)
    arrived = _counts(own, arrival_state, states.count, states).arrived.T
    overall = arrived.sum(axis=0) / arrived.sum() + _UNSEEN_SHARE / states.count
    overall[EMPTY] = 0
    arrival_states = _pulled(arrived, arrived.sum(axis=1, keepdims=True), overall / overall.sum())

    step_kwh = kw * states.window.step_hours
    rewards = np.where(states.charges, step_kwh, 0.0)
    # The top level has no end of its own, so a step earns what such cars took on average while they were there.
    top = own.take(arrival_state >= states.top.start)
    steps = top.end - top.first
    rewards[states.top, CHARGE] = _pulled(np.minimum(top.kwh, steps * step_kwh).sum(), steps.sum(), step_kwh)
    final_kwh = states.final_kwh(own, kw)[(own.kwh > 0) & ~own.stays_on]
    if len(final_kwh):
        rewards[states.last_step, CHARGE] = final_kwh.mean()
    return _Cars(arrival_states, rewards, states.names(kw))


def _counts(stays: Stays, group: Ints, n_groups: int, states: States) -> _Counts:
    arrived, left = np.zeros((2, n_groups, states.window.horizon + 1))
    np.add.at(arrived, (group, stays.first), 1)
    np.add.at(left, (group, stays.end), 1)
    present = (arrived - left).cumsum(axis=1) - (arrived - left)
    return _Counts(arrived[:, :-1], left[:, :-1], present[:, :-1])


def _pulled(hits: Floats, cases: Floats, prior: Floats | float) -> Floats:
    """A frequency, pulled towards a prior where there are few cases."""
    return (hits + _PRIOR_CASES * prior) / (cases + _PRIOR_CASES)
