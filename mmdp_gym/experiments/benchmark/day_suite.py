"""The instances of `mmdp-days`. All are made up. Published scores refer to them, so they are never changed."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.envs import TCL, Advertising, Charging, Domain
from mmdp_gym.envs.domains.advertising import GONE
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Instantaneous
from mmdp_gym.plans.days import Days

NAME = "mmdp-days"
ALPHA = 0.05
TRAINING_DAYS = 100
TEST_DAYS = 200
STEPS = 10_000_000
"""The agent steps that a learner may train for on one instance."""

_SEED = 1


@dataclass(frozen=True)
class DayInstance:
    """A model of a usual day, and the days that really come.

    Attributes:
        domain: builds the model, which is what a planner is given.
        draw_day: makes one day from a generator and a shift, which is 0 for a training day.
        test_shift: the shift of the test days, in the units of `draw_day`.
    """

    name: str
    description: str
    domain: Domain
    draw_day: Callable[[np.random.Generator, float], Problem]
    test_shift: float = 0.0

    def training(self) -> Days:
        """The days that entrants are given."""
        return _drawn(self, stream=0, count=TRAINING_DAYS, shift=0.0)

    def test(self) -> Days:
        """The days that they are judged on."""
        return _drawn(self, stream=1, count=TEST_DAYS, shift=self.test_shift)


@cache
def _drawn(instance: DayInstance, stream: int, count: int, shift: float) -> Days:
    rng = np.random.default_rng([_SEED, zlib.crc32(instance.name.encode()), stream])
    return Days([instance.draw_day(rng, shift) for _ in range(count)])


@cache
def _built(domain: Domain) -> Problem:
    """Days that share their agents' tables are quicker to build and to compute with."""
    return domain.build()


_HOUSES = TCL(n_agents=20, horizon=16, n_states=16, design_temperature=0.0, high_mean=0.6, low_mean=0.2)
_WINDY_HOUSES = replace(_HOUSES, limits=8)


def _houses_in_weather(rng: np.random.Generator, colder: float) -> Problem:
    """All houses share one outside temperature."""
    temperature = round(rng.normal(-colder, 2.5), 1)
    return _built(replace(_HOUSES, outside_temperature=temperature))


def _houses_on_wind_power(rng: np.random.Generator, colder: float) -> Problem:
    """The limit follows the wind, which changes through the day, and calm days tend to be cold."""
    wind = rng.normal()
    temperature = round(wind + rng.normal(-colder, 1.5), 1)
    gusts = np.cumsum(rng.normal(0, 0.2, _WINDY_HOUSES.horizon))
    limits = np.round(7 + 0.7 * wind + gusts).clip(3, _WINDY_HOUSES.limits)
    houses = _built(replace(_WINDY_HOUSES, outside_temperature=temperature))
    return houses.with_resources([Instantaneous("power", limits)])


_STREET = Charging(n_agents=20, horizon=16, chargers=(3.7, 7.4))


def _street_with_peaks(rng: np.random.Generator, growth: float) -> Problem:
    """The households' load has a level for the day, and on some days a peak of two hours at any time."""
    street = _built(_STREET)
    load = _usual_load() * (1 + growth) * rng.lognormal(0, 0.12)
    load *= rng.lognormal(0, 0.08, (_STREET.n_feeders, _STREET.horizon))
    if rng.random() < 0.3:
        start = rng.integers(_STREET.horizon - 1)
        load[:, start : start + 2] += rng.uniform(1, 4, (_STREET.n_feeders, 1))
    homes = _STREET.n_agents / _STREET.n_feeders
    transformer = _STREET.transformer_rating * _STREET.n_agents - load.sum(axis=0)
    feeders = _STREET.feeder_rating * homes - load
    spare = np.round([transformer, *feeders], 1).clip(min=0)
    names = [resource.name for resource in street.resources]
    return street.with_resources(map(Instantaneous, names, spare))


def _usual_load() -> Floats:
    """`(feeders, steps)`: the households' mean kW in the model's own scenarios."""
    homes = _STREET.n_agents / _STREET.n_feeders
    constraints = _built(_STREET).constraints
    return _STREET.feeder_rating * homes - np.array([constraints.mean[part] for part in constraints.of_resource[1:]])


_CUSTOMERS = Advertising(n_agents=100, horizon=16, budget=250.0)


def _customers_in_demand(rng: np.random.Generator, growth: float) -> Problem:
    """On a day of high demand fewer customers leave, so more of them reach the stages where adverts are bought."""
    demand = (1 + growth) * rng.lognormal(0, 0.3)
    usual = _built(_CUSTOMERS).agents[0].transitions.toarray()
    weights = usual.reshape(usual.shape[-3:])
    weights[..., GONE] /= demand
    return replace(_CUSTOMERS, transitions=weights / weights.sum(axis=-1, keepdims=True)).build()


_ALL = (
    DayInstance("tcl-weather", "20 houses share the day's temperature", _HOUSES, _houses_in_weather),
    DayInstance(
        "tcl-wind", "the same houses, under a limit that follows the wind", _WINDY_HOUSES, _houses_on_wind_power
    ),
    DayInstance("tcl-colder", "as tcl-weather, but test days are 1 degree colder", _HOUSES, _houses_in_weather, 1.0),
    DayInstance("charging-peaks", "20 cars beside peaks of household load", _STREET, _street_with_peaks),
    DayInstance("charging-growth", "the same, but test days have 5% more load", _STREET, _street_with_peaks, 0.05),
    DayInstance("advertising-demand", "100 customers share the day's demand", _CUSTOMERS, _customers_in_demand),
)
INSTANCES = {instance.name: instance for instance in _ALL}
