"""The limits that training must keep, in every scenario of every day, and the risk that use has of violating them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.model.constraints import union_bound
from mmdp_gym.rollouts.mechanics import Mechanics

BISECTIONS = 16


@dataclass(frozen=True)
class Scenarios:
    """Those that can be drawn. Risks are `(scenarios, constraints)`.

    Attributes:
        weights: `(scenarios,)`.
        thresholds: `(scenarios, constraints)`. Use violates a limit if it exceeds this.
        dynamics: `(scenarios,)`. Days with the same agents have the same number.
    """

    weights: Floats
    thresholds: Floats
    dynamics: Ints

    @classmethod
    def of(cls, mechanics: Mechanics) -> "Scenarios":
        dynamics = mechanics.team_of_day.repeat(np.diff(mechanics.first_scenario))
        possible = mechanics.weights > 0
        return cls(mechanics.weights[possible], mechanics.thresholds[possible], dynamics[possible])

    @property
    def n_dynamics(self) -> int:
        return int(self.dynamics.max()) + 1

    def lowered_by(self, extra_use: Floats) -> "Scenarios":
        """With what is left of the limits after the `(dynamics, constraints)` use that is particular to a day."""
        return replace(self, thresholds=self.thresholds - extra_use[self.dynamics])

    def joint_bound(self, risk: Floats) -> float:
        return union_bound(self.weights, risk)

    def normal_risk(self, mean: Floats, deviation: Floats) -> Floats:
        risk: Floats = ndtr((mean - self.thresholds) / deviation)
        return risk

    def mean_at(self, risk: Floats | float, deviation: Floats) -> Floats:
        """The mean at which normal use has this risk; `inf` where the limit is too often `inf` for that."""
        if len(self.weights) == 1:
            mean: Floats = self.thresholds[0] + ndtri(risk) * deviation
            return mean
        limited = np.isfinite(self.thresholds)
        most_risk = self.weights @ limited
        reachable = risk < most_risk
        shift = ndtri(np.where(reachable, risk / np.maximum(most_risk, risk), 0.5)) * deviation
        low = np.where(reachable, self.thresholds.min(axis=0), 0) + shift
        high = np.where(reachable, self.thresholds.max(axis=0, where=limited, initial=-np.inf), 0) + shift
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            too_risky = self.weights @ self.normal_risk(middle, deviation) > risk
            low, high = np.where(too_risky, low, middle), np.where(too_risky, middle, high)
        return np.where(reachable, low, np.inf)

    def counted_risk(self, use: Floats, dynamics: Ints, teams: int, rng: np.random.Generator) -> Floats:
        """The share of about `teams` recombined teams that violate, from `(episodes, agents, constraints)` use.

        Agents are independent only on a given day, so a team is put together from episodes of the same `dynamics`.
        A day that no episode has met gets the mean risk of the others.
        """
        met, counts = np.unique(dynamics, return_counts=True)
        by_dynamics = np.argsort(dynamics, kind="stable")
        first = (counts.cumsum() - counts)[:, None]
        shape = len(met), -(-teams // len(met))
        totals = np.zeros((*shape, use.shape[2]))
        for agent in range(use.shape[1]):
            totals += use[by_dynamics[first + (counts[:, None] * rng.random(shape)).astype(np.int64)], agent]

        risk = np.empty(self.thresholds.shape)
        for number, recombined in zip(met.tolist(), totals, strict=True):
            own = self.dynamics == number
            risk[own] = _share_above(recombined, self.thresholds[own])
        known = np.isin(self.dynamics, met)
        risk[~known] = np.average(risk[known], axis=0, weights=self.weights[known])
        return risk


def _share_above(totals: Floats, thresholds: Floats) -> Floats:
    """The share of the `(teams, constraints)` totals above each of the `(scenarios, constraints)` thresholds."""
    if len(thresholds) == 1:
        share: Floats = (totals > thresholds).mean(axis=0, keepdims=True)
        return share
    columns = zip(np.sort(totals.T), thresholds.T, strict=True)
    within: Ints = np.transpose([use.searchsorted(limits, side="right") for use, limits in columns])
    return 1 - within / len(totals)
