"""Recorded days. They have the model's states, but cars come and go as they did, and each takes its own kWh."""

from dataclasses import replace
from datetime import date, timedelta
from functools import cached_property, lru_cache, partial

import numpy as np

from mmdp_gym.arrays import Floats, Ints, spans
from mmdp_gym.envs.sessions.states import CHARGE, EMPTY, FIRST_NEED, States
from mmdp_gym.envs.sessions.stays import Stays
from mmdp_gym.model.agent_tables import REWARDS, TRANSITIONS, AgentTables
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.roster import Roster
from mmdp_gym.model.transitions import SparseRows
from mmdp_gym.plans.recorded_day import RecordedDay

# Of all days that are kept in memory together. Each entry takes about 20 bytes.
_MAX_ENTRIES_KEPT = 4_000_000
_NO_EVENT = -1


def date_of(day: int) -> date:
    return date(1970, 1, 1) + timedelta(day)


def recorded_days(model: Problem, stays: Stays, states: States, kw: Floats, days: Ints) -> list[Problem]:
    """`kw` is the power of each port."""
    recorder = _Recorder(model, stays, states, kw)
    build = lru_cache(max(_MAX_ENTRIES_KEPT // recorder.n_entries, 2))(recorder.roster)
    return [RecordedDay(model, partial(build, day), date_of(day)) for day in days.tolist()]


class _Recorder:
    def __init__(self, model: Problem, stays: Stays, states: States, kw: Floats) -> None:
        self._model = model
        self._stays = stays
        self._states = states
        self._kw = kw
        self.n_entries = model.n_agents * model.horizon * states.after.size

    def roster(self, day: int) -> Roster:
        today = self._stays.take(np.flatnonzero(self._stays.day == day))
        states = self._states
        n_ports = self._model.n_agents

        # By port and step: the state that a departure or an arrival brings about.
        events = np.full((n_ports, self._model.horizon + 1), _NO_EVENT, np.int32)
        events[:, 0] = EMPTY
        events[today.port, today.end] = EMPTY
        events[today.port, today.first] = states.on_arrival(today, self._kw[today.port])
        next_state = np.tile(states.after, (n_ports, self._model.horizon, 1, 1))
        has_event = events[:, 1:] != _NO_EVENT
        next_state[has_event] = events[:, 1:][has_event][:, None, None]

        rows = self._shared.rows._replace(next_state=next_state.ravel())
        tables = replace(self._shared, rows=rows, rewards=self._rewards(today).ravel())
        return replace(self._model.roster, tables=tables, table_of=np.arange(n_ports)).starting_in(events[:, 0])

    def _rewards(self, today: Stays) -> Floats:
        """`(ports, steps, states, actions)`: the kWh that flow into the car that is there."""
        states = self._states
        kw = self._kw[today.port]
        step_kwh = kw * states.window.step_hours
        # An entry for each step of each stay.
        stay = np.arange(len(kw)).repeat(today.end - today.first)
        step = spans(today.first, today.end - today.first)
        most = np.where(step == today.end[stay] - 1, today.last_step_kwh[stay], step_kwh[stay])
        # The top level hides the need. It is at least what remains if the car has been charged in every step.
        least_need = (today.kwh[stay] - (step - today.first[stay]) * step_kwh[stay]).clip(0)

        rewards = np.zeros((self._model.n_agents, self._model.horizon, *states.after.shape))
        charging = rewards[..., CHARGE]
        port = today.port[stay]
        charging[port, step, FIRST_NEED:] = most[:, None]
        charging[port, step, states.last_step] = np.minimum(most, states.final_kwh(today, kw)[stay])[:, None]
        charging[port, step, states.top] = np.minimum(most, least_need)[:, None]
        return rewards

    @cached_property
    def _shared(self) -> AgentTables:
        """What all days' tables have in common: the model's use and allowed actions, and rows of one certain move."""
        n_ports = self._model.n_agents
        states = self._states
        steps = np.ones((n_ports, 4), np.int64)
        steps[:, [TRANSITIONS, REWARDS]] = self._model.horizon
        return AgentTables(
            shapes=np.tile(states.after.shape, (n_ports, 1)),
            steps=steps,
            rows=SparseRows(np.arange(self.n_entries + 1), np.empty(0, np.int32), np.ones(self.n_entries)),
            rewards=np.empty(0),
            consumption=np.outer(self._kw, states.charges).reshape(-1, 1),
            allowed=np.tile(states.allowed.ravel(), n_ports),
        )
