"""Thermostatically controlled loads (de Nijs, Spaan and de Weerdt, AAAI 2015): houses that share a power limit.

With `u` the fraction of full power, a house's temperature follows

    T' = a T + (1 - a) (T_out + u T_gain)

`a` follows from the time that the house takes to cool across the comfort band, and `T_gain` from the time that it
takes to heat back. A state is a bin of temperatures; the update maps it to an interval, whose overlap with each bin
is the transition probability.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.checks import whole_number
from mmdp_gym.envs.domain import Domain
from mmdp_gym.errors import InputError
from mmdp_gym.model.agent import AgentModel
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Instantaneous


@dataclass(frozen=True, kw_only=True)
class TCL(Domain):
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
    outside_temperature: float = 0.0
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
        self._check_numbers("set_point", "outside_temperature", low=-math.inf)
        self._check_numbers("comfort_margin", "bin_width", "step_seconds", strict=True)
        self._check_numbers("high_mean", "low_mean", "limit_deviation")
        self._check_ranges("high_range", "low_range")
        # A house that crosses the whole band in a tenth of a step would forget its temperature at once.
        self._check_ranges("cooling_seconds", "heating_seconds", low=self.step_seconds / 10)
        if self.outside_temperature >= (coolest := self.set_point - self.comfort_margin):
            raise InputError(f"outside_temperature must lie below set_point - comfort_margin, which is {coolest:g}")
        if not isinstance(self.periods, Sequence | np.ndarray) or len(self.periods) == 0:
            raise InputError(f"periods must list at least one length, such as (8, 10, 12), not {self.periods!r}")
        vars(self)["periods"] = tuple(whole_number("each of periods", period, 2) for period in self.periods)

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
                self._drawn_transitions(self._agent_rng(index)),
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

    def _drawn_transitions(self, rng: np.random.Generator) -> Floats:
        cooling_steps = rng.uniform(*self.cooling_seconds) / self.step_seconds
        heating_steps = rng.uniform(*self.heating_seconds) / self.step_seconds
        edges = self.edges - self.outside_temperature
        cool, warm = (self.set_point + side * self.comfort_margin - self.outside_temperature for side in (-1, 1))
        inertia = (cool / warm) ** (1 / cooling_steps)
        gain = (warm - cool * inertia**heating_steps) / (1 - inertia**heating_steps)
        power = np.arange(self.power_levels) / (self.power_levels - 1)
        image_start = inertia * edges[:-1, None] + (1 - inertia) * gain * power
        share_below: Floats = np.clip((edges - image_start[..., None]) / (inertia * self.bin_width), 0, 1)
        share_below[..., 0], share_below[..., -1] = 0, 1  # the end bins absorb what lies beyond
        return np.diff(share_below)

    def _drawn_limits(self) -> list[int]:
        rng = self._limit_rng()
        shares: list[float] = []
        while len(shares) < self.horizon:
            period = int(rng.choice(self.periods))
            high_steps = int(np.clip(period // 2 + rng.integers(-1, 2), 1, period - 1))
            high, low = rng.normal([self.high_mean, self.low_mean], self.limit_deviation)
            shares += [np.clip(high, *self.high_range)] * high_steps
            shares += [np.clip(low, *self.low_range)] * (period - high_steps)
        full_power = self.n_agents * (self.power_levels - 1)
        return [round(share * full_power) for share in shares[: self.horizon]]
