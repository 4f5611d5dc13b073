"""Charging: electric cars on the feeders of one street, which share what its households leave of the grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mmdp_gym.arrays import Bools, Floats, Ints, first_true, offsets
from mmdp_gym.checks import float_array
from mmdp_gym.envs.domain import Domain
from mmdp_gym.envs.drawing import BLUE, DARK, GREEN, GREY, ORANGE, Moment, Scene, dot_size, text_bars
from mmdp_gym.errors import InputError
from mmdp_gym.model.agent import AgentModel
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Uncertain
from mmdp_gym.model.transitions import SparseRows

if TYPE_CHECKING:
    from mmdp_gym.envs.charts import Chart

ACTIONS = ("wait", "charge", "discharge")
WAIT, CHARGE, DISCHARGE = range(len(ACTIONS))
AWAY, GONE, FULL = range(3)
"""State `FULL + k` needs `k` more steps of charging."""

FIRST_HOUR = 16
HOURS = 16
"""The night runs from 16:00 to 08:00."""

_PEAK = 0.35
_DAY = 0.25
_NIGHT = 0.15
_HOURLY_PRICES = (_DAY, *[_PEAK] * 4, *[_DAY] * 2, *[_NIGHT] * 8, _DAY)
# A home's mean load in kW, hour by hour, and the shares by which a whole day, a feeder and one hour may differ from it.
_HOURLY_LOAD = (0.8, 1.1, 1.4, 1.4, 1.2, 1.0, 0.8, 0.6, 0.5, 0.4, 0.4, 0.4, 0.4, 0.5, 0.7, 0.9)
_DAY_SPREAD = 0.25
_FEEDER_SPREAD = 0.1
_HOUR_SPREAD = 0.1
_NUMBERS_IN_A_STEP = 4  # for a state and action: a reward, where its row starts, a next state and its probability


class Car(NamedTuple):
    """What a car draws once, for all episodes."""

    power: float
    feeder: int
    usual_arrival: float
    """In hours from the start of the night."""
    deadline: int
    """The first step in which it is gone."""
    usual_need: float
    discharges: bool


@dataclass(frozen=True, kw_only=True)
class Charging(Domain):
    """Cars that charge overnight, on feeders behind one transformer. Each car belongs to one home.

    The night runs from 16:00 to 08:00, and `horizon` cuts it into steps. In each episode a car comes home at a random
    time with a random need, and leaves at its deadline. The limits are the ratings less the households' load, which
    nobody knows in advance: they are `Uncertain`, with a scenario for each kind of day.

    States: `away`, `gone`, `full`, and `needs 1`, `needs 2` and so on, which count steps of charging.

    Actions: `wait`; `charge`, which uses the charger's kW of `transformer` and of the car's feeder; and for some cars
    `discharge`, which gives as much back, until the car needs the most that it can arrive with.

    Rewards: minus the price of the energy, and minus `shortfall_price` for each kWh missing at the deadline.

    Args:
        n_agents: the number of cars, and of homes. Car `i` is on feeder `i % n_feeders`.
        horizon: the number of steps: 32 half-hours, or 64 quarter-hours.
        instance_seed: draws the cars and the scenarios.
        n_feeders: the number of feeders, `feeder 0` and on.
        chargers: the powers in kW, of which each car draws one.
        arrival_hours: the range of a car's usual time of arrival, from 16 to 24.
        arrival_spread: it arrives up to this many hours earlier or later, and can charge in that same step.
        departure_hours: the range of its deadline, from 0 to 8.
        needs: the range of its usual need, in kWh.
        need_spread: the share by which a night's need may differ from that. It is rounded up to whole steps.
        prices: for a kWh: one number, or any number of them, spread evenly over the night. By default 0.35 from 17:00
            to 21:00, 0.15 from 23:00 to 07:00, and 0.25 otherwise.
        shortfall_price: for a kWh that is missing at the deadline.
        discharging: each car's chance of being able to discharge; True stands for 1.
        resale_share: the share of the price that discharging earns, after losses and wear.
        transformer_rating: in kW for each home.
        feeder_rating: in kW for each home on the feeder.
        least_rating: in kW, so that the cars of a very small street can charge too.
        n_scenarios: the number of equally likely days that are drawn, unless `household_load` is given.
        household_load: your own days, in kW for each home: `(days, horizon)`, or `(days, horizon, n_feeders)`.
    """

    name = "charging"
    description = "Cars that charge overnight, within what the households leave of a transformer and its feeders"

    n_agents: int = 20
    horizon: int = 32
    n_feeders: int = 2
    chargers: Sequence[float] = (3.7, 7.4, 11.0)
    arrival_hours: tuple[float, float] = (17.0, 20.0)
    arrival_spread: float = 1.5
    departure_hours: tuple[float, float] = (6.0, 8.0)
    needs: tuple[float, float] = (6.0, 22.0)
    need_spread: float = 0.5
    prices: float | Sequence[float] = _HOURLY_PRICES
    shortfall_price: float = 1.0
    discharging: float = 0.0
    resale_share: float = 0.85
    transformer_rating: float = 2.2
    feeder_rating: float = 2.5
    least_rating: float = 14.0
    n_scenarios: int = 30
    household_load: ArrayLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.discharging, bool | np.bool_):
            vars(self)["discharging"] = float(self.discharging)
        self._check_counts("n_feeders", "n_scenarios")
        self._check_numbers("arrival_spread", "shortfall_price", "transformer_rating", "feeder_rating", "least_rating")
        self._check_numbers("need_spread", "discharging", "resale_share", high=1)
        self._check_ranges("arrival_hours", low=FIRST_HOUR, high=24)
        self._check_ranges("departure_hours", high=FIRST_HOUR + HOURS - 24)
        self._check_ranges("needs")
        self._check_series("chargers", "prices")
        if min(self.chargers) <= 0:
            raise InputError(f"chargers must list powers above 0, not {self.chargers!r}")
        usual_steps = np.mean(self.needs) * np.mean(1 / np.array(self.chargers)) / self.step_hours
        pairs = self.n_agents * 2 * (FULL + 1 + float(usual_steps))
        tables = pairs * (self.horizon * _NUMBERS_IN_A_STEP + self.n_feeders)
        self._check_size(tables, "n_agents", "horizon", "n_feeders", "needs", "chargers")
        days = self.n_scenarios
        if self.household_load is not None:  # as tuples, so that domains compare, hash and print by their values
            days = len(load := self._given_load().tolist())
            vars(self)["household_load"] = tuple(tuple(map(tuple, day)) for day in load)
        self._check_size(days * self.n_feeders * (self.horizon + HOURS), "n_scenarios", "n_feeders", "horizon")

    @property
    def step_hours(self) -> float:
        """The length of a step."""
        return HOURS / self.horizon

    @cached_property
    def cars(self) -> list[Car]:
        """What each car has drawn."""
        return [self._drawn_car(index) for index in range(self.n_agents)]

    def build(self) -> Problem:
        prices = _step_means(np.array(self.prices), self.horizon)
        models = [self._model(car, prices, f"car {index}") for index, car in enumerate(self.cars)]
        return Problem(models, self.horizon, self._spare_capacity(), step_length=timedelta(hours=self.step_hours))

    def scene(self, problem: Problem) -> Scene:
        return Driveways(self, problem)

    def _drawn_car(self, index: int) -> Car:
        rng = self.agent_rng(index)
        power = self.chargers[int(rng.integers(len(self.chargers)))]
        arrival = rng.uniform(*self.arrival_hours) - FIRST_HOUR
        departure = rng.uniform(*self.departure_hours) + 24 - FIRST_HOUR
        deadline = max(round(departure / self.step_hours), 1)
        need = rng.uniform(*self.needs)
        discharges = rng.random() < self.discharging
        return Car(power, index % self.n_feeders, arrival, deadline, need, discharges)

    def _model(self, car: Car, prices: Floats, name: str) -> AgentModel:
        energy = car.power * self.step_hours
        arrives_in = self._arrival_steps(car)
        on_arrival = self._arrival_states(car.usual_need / energy)
        n_states = len(on_arrival)
        n_actions = 3 if car.discharges else 2
        direction = np.array([0, 1, -1][:n_actions])
        states = np.arange(n_states)[:, None]
        after = states - direction
        possible = (direction == 0) | ((states >= FULL) & (after >= FULL) & (after < n_states))
        after = np.where(possible, after, states)

        allowed = np.repeat(possible[None], self.horizon, axis=0)
        allowed[car.deadline :, :, CHARGE:] = False
        paid = np.array([0, 1, -self.resale_share][:n_actions]) * energy
        rewards = 0 - prices[:, None, None] * paid * allowed
        rewards[car.deadline - 1] -= self.shortfall_price * energy * np.maximum(after - FULL, 0)
        use = np.zeros((n_states, n_actions, 1 + self.n_feeders))
        use[..., 0] = use[..., 1 + car.feeder] = car.power * (direction * possible)

        next_states = np.repeat(after[None], self.horizon, axis=0)
        next_states[car.deadline - 1 :] = GONE
        to_come = arrives_in[::-1].cumsum()[::-1]
        from_away = _mixed(arrives_in[1:] / to_come[1:], on_arrival)
        return AgentModel(
            _rows(next_states, from_away),
            rewards,
            use,
            _mixed(arrives_in[:1] / to_come[:1], on_arrival)[0],
            allowed,
            name=name,
            state_names=["away", "gone", "full", *(f"needs {steps}" for steps in range(1, n_states - FULL))],
            action_names=ACTIONS[:n_actions],
        )

    def _arrival_steps(self, car: Car) -> Floats:
        """The chance of arriving in each step, up to the last in which the car can. All come before the deadline."""
        last_moments = np.nextafter(self.step_hours * np.arange(1, car.deadline), 0)
        arrived = _share_below(last_moments, car.usual_arrival, self.arrival_spread)
        return np.diff(arrived[arrived < 1], prepend=0, append=1)

    def _arrival_states(self, usual_steps: float) -> Floats:
        """The chance of arriving in each state, up to the largest need."""
        spread = self.need_spread * usual_steps
        covered = _share_below(np.arange(math.ceil(usual_steps + spread), dtype=np.float64), usual_steps, spread)
        return np.concatenate([np.zeros(FULL), np.diff(covered, prepend=0, append=1)])

    def _spare_capacity(self) -> list[Uncertain]:
        homes = np.bincount(np.arange(self.n_agents) % self.n_feeders, minlength=self.n_feeders)
        load = homes * (self._drawn_load() if self.household_load is None else self._given_load())
        ratings = {"transformer": self.transformer_rating * self.n_agents}
        ratings |= {f"feeder {feeder}": self.feeder_rating * count for feeder, count in enumerate(homes.tolist())}
        loads = [load.sum(axis=-1), *np.moveaxis(load, -1, 0)]
        return [
            Uncertain(name, np.round(max(rating, self.least_rating) - taken, 3))
            for (name, rating), taken in zip(ratings.items(), loads, strict=True)
        ]

    def _drawn_load(self) -> Floats:
        """`(days, horizon, feeders)`. More days keep the earlier ones, and another horizon keeps their hours."""
        draws = self._limit_rng().uniform(-1, 1, (self.n_scenarios, self.n_feeders, 2 + HOURS))
        day = draws[:, :1, :1]
        feeder = draws[..., 1:2]
        hour = draws[..., 2:]
        factors = (1 + _DAY_SPREAD * day) * (1 + _FEEDER_SPREAD * feeder) * (1 + _HOUR_SPREAD * hour)
        return _step_means(factors * _HOURLY_LOAD, self.horizon).swapaxes(1, 2)

    def _given_load(self) -> Floats:
        load = float_array("household_load", self.household_load)
        if load.shape[1:] not in ((self.horizon,), (self.horizon, 1), (self.horizon, self.n_feeders)) or not load.size:
            raise InputError(
                f"household_load has shape {load.shape}; expected (days, {self.horizon}), a load for each step, "
                f"or (days, {self.horizon}, {self.n_feeders}), one for each feeder too"
            )
        if (bad := ~np.isfinite(load)).any():
            at = first_true(bad)
            raise InputError(f"household_load is {load[at]} on day {at[0]}, step {at[1]}; it must be finite")
        return load.reshape(len(load), self.horizon, -1)


def _share_below(points: Floats, centre: float, spread: float) -> Floats:
    """The distribution function of a uniform draw within `spread` of `centre`."""
    if not spread:
        return (points >= centre).astype(np.float64)
    return np.clip(0.5 + (points - centre) / (2 * spread), 0, 1)


def _step_means(values: Floats, horizon: int) -> Floats:
    """The mean in each step, of values whose last axis cuts the night into equal parts."""
    parts = values.shape[-1]
    # In units of 1 / (parts * horizon) of the night, so that a step within one part gets exactly its value.
    cuts = np.union1d(np.arange(parts + 1) * horizon, np.arange(horizon + 1) * parts)
    pieces = values[..., cuts[:-1] // horizon] * (np.diff(cuts) / parts)
    means: Floats = np.add.reduceat(pieces, cuts.searchsorted(np.arange(horizon) * parts), axis=-1)
    return means


def _mixed(chances: Floats, on_arrival: Floats) -> Floats:
    """For each chance that a car which is away arrives, the distribution of its state."""
    distributions = np.outer(chances, on_arrival)
    distributions[:, AWAY] = 1 - chances
    return distributions


def _rows(next_states: Ints, from_away: Floats) -> SparseRows:
    """Certain moves to `(T, S, A)` next states, except that waiting while away follows `from_away` in its steps.

    A dense table would grow with the cube of the horizon.
    """
    counts = np.ones(next_states.shape, np.int64)
    counts[: len(from_away), AWAY, WAIT] = np.count_nonzero(from_away, axis=1)
    is_random = np.zeros(next_states.shape, np.bool_)
    is_random[: len(from_away), AWAY, WAIT] = True
    next_state, random_entries = (table.ravel().repeat(counts.ravel()) for table in (next_states, is_random))
    probability = np.ones(len(next_state))
    next_state[random_entries] = from_away.nonzero()[1]
    probability[random_entries] = from_away[from_away != 0]
    return SparseRows(offsets(counts.ravel()), next_state.astype(np.int32), probability)


class Driveways:
    """The energy that each car still needs, and what it is doing."""

    def __init__(self, domain: Charging, problem: Problem) -> None:
        self._step_hours = domain.step_hours
        self._step_energy = np.array([car.power for car in domain.cars]) * domain.step_hours
        most_steps = problem.type_shapes[problem.type_of, 0] - 1 - FULL
        self._most_needed = float((most_steps * self._step_energy).max()) or 1.0

    def text(self, moment: Moment) -> list[str]:
        counts = {name: int(cars.sum()) for name, (cars, _) in self._groups(moment).items()}
        heading = f"{self._clock(moment)}, {self._needed(moment).sum():.0f} kWh still needed"
        return [heading, *text_bars(counts, len(moment.states))]

    def draw(self, chart: "Chart", moment: Moment) -> None:
        needed = self._needed(moment)
        groups = self._groups(moment)
        n = len(moment.states)
        chart.scale((-0.5, n - 0.5), (-0.04 * self._most_needed, 1.2 * self._most_needed))
        for members, colour in groups.values():
            cars = np.flatnonzero(members)
            chart.lines(cars, 0, cars, needed[cars], colour, width=round(dot_size(n) / 4))
            chart.dots(cars, needed[cars], colour, dot_size(n))
        chart.x_axis(f"car, at {self._clock(moment)}")
        chart.y_axis("energy still needed (kWh)")
        chart.legend({name: colour for name, (_, colour) in groups.items()})

    def _needed(self, moment: Moment) -> Floats:
        needed: Floats = np.maximum(moment.states - FULL, 0) * self._step_energy
        return needed

    def _groups(self, moment: Moment) -> dict[str, tuple[Bools, str]]:
        at_home = moment.states >= FULL
        idle = ~(moment.using | moment.giving)
        return {
            "charging": (at_home & moment.using, ORANGE),
            "discharging": (at_home & moment.giving, DARK),
            "waiting": (idle & (moment.states > FULL), BLUE),
            "full": (idle & (moment.states == FULL), GREEN),
            "away or gone": (~at_home, GREY),
        }

    def _clock(self, moment: Moment) -> str:
        hours, minutes = divmod(round(60 * (FIRST_HOUR + moment.time * self._step_hours)), 60)
        return f"{hours % 24:02}:{minutes:02}"
