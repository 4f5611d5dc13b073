"""Thermostatically controlled loads (de Nijs, Spaan and de Weerdt, AAAI 2015): houses that share a power limit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.checks import float_array, whole_number
from mmdp_gym.envs.domain import Domain
from mmdp_gym.envs.drawing import BLUE, ORANGE, PALE_GREEN, Moment, Scene, dot_size, text_bars
from mmdp_gym.errors import InputError
from mmdp_gym.model.agent import AgentModel
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Instantaneous

if TYPE_CHECKING:
    from mmdp_gym.envs.charts import Chart

_NUMBERS_IN_A_ROW = 4  # where it starts, and a bin and a probability for at least one and mostly two next states


@dataclass(frozen=True, kw_only=True)
class TCL(Domain):
    """Houses that keep warm under a power limit, which is high for about half of each period and then low.

    With `u` the fraction of full power, a house's temperature follows `T' = a T + (1 - a) (T_out + u T_gain)`. Each
    house draws how long it takes to cool across the comfort band, which sets `a`, and to heat back, which sets
    `T_gain`.

    States: bins of temperatures, of which the two at the ends take in all that lies beyond. The update maps a bin to
    an interval, whose overlap with each bin is the transition probability. A house starts just above the set point.

    Actions: from `off` to `on`; action `j` uses `j` units of `power`.

    Rewards: minus the square of the distance from the comfort band, at the bin's worse edge.

    Args:
        n_agents: the number of houses.
        horizon: the number of steps.
        instance_seed: draws the houses and the limits.
        n_states: the number of bins, which are centred on the set point.
        power_levels: the number of actions. Drawn limits grow with the largest use.
        limits: your own limit: one number, or one per step.
        set_point: the middle of the comfort band, in degrees.
        comfort_margin: how far the band reaches to either side.
        bin_width: in degrees.
        outside_temperature: `T_out`: one number, or one per step.
        design_temperature: the outside temperature at which the cooling and heating times hold; by default the mean
            of `outside_temperature`. Set it to put the same houses in other weather.
        step_seconds: the length of a step.
        cooling_seconds: the range of the time to cool across the band.
        heating_seconds: the range of the time to heat back.
        periods: the lengths that a period draws from.
        high_mean: the mean of a high limit, as a share of the team's full power, before rounding.
        high_range: the range that it is kept within.
        low_mean: the mean of a low limit.
        low_range: the range that it is kept within.
        limit_deviation: the standard deviation of both.
    """

    name = "tcl"
    description = "Houses that keep warm under a power limit that rises and falls"

    n_agents: int = 10
    horizon: int = 24
    n_states: int = 24
    power_levels: int = 2
    limits: float | Sequence[float] | None = None
    set_point: float = 20.0
    comfort_margin: float = 0.5
    bin_width: float = 0.5
    outside_temperature: float | Sequence[float] = 0.0
    design_temperature: float | None = None
    step_seconds: float = 60.0
    cooling_seconds: tuple[float, float] = (150.0, 270.0)
    heating_seconds: tuple[float, float] = (150.0, 270.0)
    periods: Sequence[int] = (8, 10, 12)
    high_mean: float = 0.75
    high_range: tuple[float, float] = (0.55, 0.9)
    low_mean: float = 0.25
    low_range: tuple[float, float] = (0.1, 0.45)
    limit_deviation: float = 0.125

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_counts("n_states", "power_levels", least=2)
        self._check_numbers("set_point", low=-math.inf)
        self._check_numbers("comfort_margin", "bin_width", "step_seconds", strict=True)
        self._check_numbers("high_mean", "low_mean", "limit_deviation")
        self._check_ranges("high_range", "low_range")
        # A house that crosses the whole band in a tenth of a step would forget its temperature at once.
        self._check_ranges("cooling_seconds", "heating_seconds", low=self.step_seconds / 10)
        self._check_weather()
        if not isinstance(self.periods, Sequence | np.ndarray) or len(self.periods) == 0:
            raise InputError(f"periods must list at least one length, such as (8, 10, 12), not {self.periods!r}")
        vars(self)["periods"] = tuple(whole_number("each of periods", period, 2) for period in self.periods)
        rows = len(self._outside) * self.n_states * self.power_levels
        kept = self.n_agents * rows * _NUMBERS_IN_A_ROW
        dense_moves = rows * self.n_states
        causes = ["n_agents", "n_states", "power_levels"]
        if len(self._outside) > 1:
            causes.append("horizon")
        self._check_size(kept + dense_moves, *causes)

    @cached_property
    def edges(self) -> Floats:
        """State `s` covers the temperatures `edges[s]` to `edges[s + 1]`."""
        return self.set_point + self.bin_width * (np.arange(self.n_states + 1) - self.n_states / 2)

    def build(self) -> Problem:
        power = Instantaneous("power", self._drawn_limits() if self.limits is None else self.limits)
        shape = self.n_states, self.power_levels
        discomfort = np.maximum(0, np.abs(self.edges - self.set_point) - self.comfort_margin) ** 2
        rewards = np.broadcast_to(0 - np.maximum(discomfort[:-1], discomfort[1:])[:, None], shape)
        use = np.broadcast_to(np.arange(self.power_levels), shape)
        states = [f"{low:.10g} to {high:.10g}" for low, high in zip(self.edges, self.edges[1:], strict=False)]
        actions = ["off", *(f"level {level}" for level in range(1, self.power_levels - 1)), "on"]
        houses = [
            AgentModel(
                self._drawn_transitions(self.agent_rng(index)),
                rewards,
                use,
                self.n_states // 2,
                name=f"house {index}",
                state_names=states,
                action_names=actions,
            )
            for index in range(self.n_agents)
        ]
        return Problem(houses, self.horizon, [power])

    def scene(self, problem: Problem) -> Scene:
        return Houses(self)

    @cached_property
    def _outside(self) -> Floats:
        """A temperature for each step, or a single one if they are all the same."""
        series = np.atleast_1d(self.outside_temperature)
        return series if np.ptp(series) else series[:1]

    @cached_property
    def _design(self) -> float:
        return float(self._outside.mean()) if self.design_temperature is None else self.design_temperature

    def _check_weather(self) -> None:
        if not (given := float_array("outside_temperature", self.outside_temperature)).ndim:
            vars(self)["outside_temperature"] = float(given)
            self._check_numbers("outside_temperature", low=-math.inf)
        else:
            self._check_series("outside_temperature")
            if given.size != self.horizon:
                raise InputError(f"outside_temperature has {given.size} entries, but the horizon is {self.horizon}")
        name = "the mean of outside_temperature" if len(self._outside) > 1 else "outside_temperature"
        if self.design_temperature is not None:
            name = "design_temperature"
            self._check_numbers(name, low=-math.inf)
        if self._design >= (coolest := self.set_point - self.comfort_margin):
            raise InputError(f"{name} must lie below set_point - comfort_margin, which is {coolest:g}")

    def _drawn_transitions(self, rng: np.random.Generator) -> Floats:
        cooling_steps = rng.uniform(*self.cooling_seconds) / self.step_seconds
        heating_steps = rng.uniform(*self.heating_seconds) / self.step_seconds
        cool, warm = (self.set_point + side * self.comfort_margin - self._design for side in (-1, 1))
        inertia = (cool / warm) ** (1 / cooling_steps)
        gain = (warm - cool * inertia**heating_steps) / (1 - inertia**heating_steps)
        power = np.arange(self.power_levels) / (self.power_levels - 1)
        edges = self.edges - self._outside[:, None]
        image_start = inertia * edges[:, :-1, None] + (1 - inertia) * gain * power
        share_below: Floats = np.clip(
            (edges[:, None, None] - image_start[..., None]) / (inertia * self.bin_width), 0, 1
        )
        share_below[..., 0], share_below[..., -1] = 0, 1  # the end bins absorb what lies beyond
        return np.diff(share_below)

    def _drawn_limits(self) -> list[int]:
        rng = self._limit_rng()
        shares: list[float] = []
        while len(shares) < self.horizon:
            period = int(rng.choice(self.periods))
            high_steps = int(np.clip(period // 2 + rng.integers(-1, 2), 1, period - 1))
            high, low = rng.normal([self.high_mean, self.low_mean], self.limit_deviation)
            shares += [np.clip(high, *self.high_range)] * min(high_steps, self.horizon)
            shares += [np.clip(low, *self.low_range)] * min(period - high_steps, self.horizon)
        full_power = self.n_agents * (self.power_levels - 1)
        return [round(share * full_power) for share in shares[: self.horizon]]


class Houses:
    """Each house's temperature."""

    def __init__(self, domain: TCL) -> None:
        self._domain = domain
        self._centres = (domain.edges[:-1] + domain.edges[1:]) / 2

    def text(self, moment: Moment) -> list[str]:
        """Houses by temperature, from the warmest to the coldest."""
        counts = np.bincount(moment.states)
        edges = self._domain.edges
        shown = range(moment.states.max(), moment.states.min() - 1, -1)
        return text_bars({f"{edges[s]:g} to {edges[s + 1]:g} C": counts[s] for s in shown}, len(moment.states))

    def draw(self, chart: "Chart", moment: Moment) -> None:
        domain = self._domain
        n = len(moment.states)
        chart.scale((-0.5, n - 0.5), (domain.edges[0], domain.edges[-1]))
        comfort = domain.set_point - domain.comfort_margin, domain.set_point + domain.comfort_margin
        chart.boxes(-0.5, n - 0.5, *comfort, PALE_GREEN)
        for houses, colour in ((moment.using, ORANGE), (~moment.using, BLUE)):
            chart.dots(np.flatnonzero(houses), self._centres[moment.states[houses]], colour, dot_size(n))
        chart.x_axis("house")
        chart.y_axis("temperature (°C)")
        chart.legend({"comfortable": PALE_GREEN, "heated": ORANGE, "not heated": BLUE})
