"""How far the team's use lies above what alpha allows, as measured in the batches of training.

Agents are independent, so episodes that different agents played in different teams can be put together into new
teams. Counting violations in those is far more exact than in the few teams that ran, and needs no assumption about
the distribution. Where nothing can be counted (the team is only sampled, or violations are too rare or certain), use
is taken to be normal. Days with other dynamics move its mean, and their episodes are never mixed.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days
from mmdp_gym.rl.ppo.scenarios import BISECTIONS, Scenarios
from mmdp_gym.rollouts.mechanics import mechanics_of

# As shares of alpha. The prices hold many risks near their aim, so the largest of them passes it by chance. A plan is
# accepted up to the second share, and the rest of alpha is left for the error of the estimate.
_AIMED_SHARE = 0.7
_ACCEPTED_SHARE = 0.85
# A batch is read from enough recombined teams to count this many violations at the aim.
_VIOLATIONS_WANTED = 10
_MIN_TEAMS = 1000
_MAX_TEAMS = 4000
_TEAMS_FOR_THE_PLAN = 20_000
# In batches. While training settles they pile up, since the plan is their average and has their spread.
_MIN_KEPT = 8
_MAX_KEPT = 100
# However large the batches, an excess counts as small below this many deviations of use.
_DEVIATIONS_THAT_MATTER = 0.3
# Use that does not vary, or has no limit, gives a boundless excess, which would outweigh all other batches.
_MAX_EXCESS = 10
# The plan's mean use is known only from a sample. The aim is lowered by this many standard errors.
_STANDARD_ERRORS = 2.5
# The deviation given to use that does not vary, relative to its size, so that it can be divided by.
_MIN_DEVIATION = 1e-12


class Reading(NamedTuple):
    """What a batch shows, with an entry per constraint."""

    risk: Floats
    """Under a joint alpha, the one bound on any violation."""
    excess: Floats
    """By how much mean use should fall, in units of about the noise in this reading."""
    variance_weight: Floats
    """How much mean use a unit of variance is worth: either raises the risk as much."""


class _Sample(NamedTuple):
    use: Floats
    totals: Floats
    dynamics: Ints
    mean: Floats
    variance: Floats


class RiskEstimator:
    """Reads one batch after another. The plan will rest on `settling_batches` of them."""

    def __init__(
        self,
        problem: Problem,
        alpha: float,
        settling_batches: int,
        rng: np.random.Generator,
        *,
        joint: bool = False,
        days: Days | None = None,
    ) -> None:
        self._problem = problem
        mechanics = mechanics_of(days or problem)
        self._scenarios = Scenarios.of(mechanics)
        self._dynamics_of_day = mechanics.team_of_day
        self._settling_batches = settling_batches
        self._rng = rng
        self._alpha = alpha
        self._joint = joint
        self._last_level = alpha
        self._recent: deque[_Sample] = deque()
        self._remembered: list[_Sample] = []
        self._last_use: dict[int, Floats] = {}
        self._last_total = np.zeros(len(problem.constraints))

    def read(self, kinds: Ints, use: Floats, days: Ints | None = None, *, settling: bool) -> Reading:
        """`use` is `(teams, agents, constraints)`, for agents of the types `kinds`. `days` has each team's."""
        teams, n_played, _ = use.shape
        scale = self._problem.n_agents / n_played
        mean = use.mean(axis=0).sum(axis=0) if scale == 1 else self._mean_from_sample(kinds, use.mean(axis=0))
        variance = scale * use.var(axis=0, ddof=1).sum(axis=0)
        dynamics = np.zeros(teams, dtype=np.int64) if days is None else self._dynamics_of_day[days]
        self._recent.append(_Sample(use, use.sum(axis=1), dynamics, mean, variance))
        if len(self._recent) > (_MAX_KEPT if settling else _MIN_KEPT):
            self._recent.popleft()
        deviation = _deviation(self._recent)
        error = deviation * np.sqrt(scale / teams)
        effects = self._day_effects()
        limits = self._scenarios.lowered_by(effects)
        correction = self._correction(limits, deviation) if scale == 1 else 0.0
        mean = mean - effects[dynamics].mean(axis=0) + correction
        self._last_level = level = self._level(limits.normal_risk(_mean(self._recent) + correction, deviation))

        most = limits.mean_at(level, deviation)
        aim = most - _STANDARD_ERRORS * error / np.sqrt(self._settling_batches)
        excess = (mean - aim) / np.hypot(_DEVIATIONS_THAT_MATTER * deviation, error)
        excess = excess.clip(-_MAX_EXCESS, _MAX_EXCESS)
        most_at_twice_the_variance = limits.mean_at(level, np.sqrt(2) * deviation)
        drop = np.subtract(most, most_at_twice_the_variance, where=np.isfinite(most), out=np.zeros_like(most))
        return Reading(self._limited(limits.normal_risk(mean, deviation)), excess, drop / deviation**2)

    def remember(self) -> None:
        """Keep the batch that was read last, for `overshoot` and `risk_of`."""
        self._remembered.append(self._recent[-1])

    def overshoot(self, batches: Ints) -> float:
        """By how much the average policy of these remembered batches is too risky, summed over the constraints."""
        return float(np.maximum(self.risk_of(batches) - _ACCEPTED_SHARE * self._alpha, 0).sum())

    def risk_of(self, batches: Ints) -> Floats:
        """The risks that alpha limits, for the average policy of these remembered batches: one if it is joint."""
        samples = [self._remembered[batch] for batch in batches]
        teams, n_played, _ = samples[0].use.shape
        if n_played == self._problem.n_agents:
            return self._limited(self._counted_risk(samples, _TEAMS_FOR_THE_PLAN))
        mean = _mean(samples)
        deviation = _deviation(samples)
        error = deviation * np.sqrt(self._problem.n_agents / (n_played * teams * len(samples)))
        return self._limited(self._scenarios.normal_risk(mean + _STANDARD_ERRORS * error, deviation))

    def _limited(self, risk: Floats) -> Floats:
        """From `(scenarios, constraints)` risks, each constraint's own, or their joint bound."""
        return np.array([self._scenarios.joint_bound(risk)]) if self._joint else self._scenarios.weights @ risk

    def _level(self, risk: Floats) -> float:
        """The risk at which to hold each constraint, given their present `(scenarios, constraints)` risks.

        A joint aim is shared out by water-filling: those that stay below the level leave the rest to the others.
        """
        aim = _AIMED_SHARE * self._alpha
        if not self._joint:
            return aim
        own = self._scenarios.weights @ risk
        low = aim / len(own)
        high = aim
        for _ in range(BISECTIONS):
            level = np.sqrt(low * high)
            too_risky = self._scenarios.joint_bound(risk * level / np.maximum(own, level)) > aim
            low, high = (low, level) if too_risky else (level, high)
        return float(low)

    def _mean_from_sample(self, kinds: Ints, use: Floats) -> Floats:
        """The team's mean use. The sample need show only the change since each type last played.

        Otherwise the estimate would jump whenever one large consumer is drawn.
        """
        nothing = np.zeros(use.shape[1])
        change = use - [self._last_use.get(kind, nothing) for kind in kinds.tolist()]
        mean: Floats = self._last_total + self._problem.n_agents * change.mean(axis=0)
        for kind in np.unique(kinds).tolist():
            now = use[kinds == kind].mean(axis=0)
            self._last_total += self._problem.type_counts[kind] * (now - self._last_use.get(kind, nothing))
            self._last_use[kind] = now
        return mean

    def _correction(self, limits: Scenarios, deviation: Floats) -> Floats:
        """What to add to the mean, for normal use to violate as often as the recent episodes do."""
        teams = int(np.clip(_VIOLATIONS_WANTED / self._last_level, _MIN_TEAMS, _MAX_TEAMS))
        share = limits.weights @ self._counted_risk(self._recent, teams)
        least, most = 0.5 / teams, 1 - 0.5 / teams
        correction = limits.mean_at(share.clip(least, most), deviation) - _mean(self._recent)
        # A count of none or of all only bounds the risk, and a normal risk within that bound stands.
        stands = ((share < least) & (correction > 0)) | ((share > most) & (correction < 0))
        return np.where(stands | np.isinf(correction), 0.0, correction)

    def _counted_risk(self, samples: Sequence[_Sample], teams: int) -> Floats:
        use = np.concatenate([sample.use for sample in samples])
        dynamics = np.concatenate([sample.dynamics for sample in samples])
        return self._scenarios.counted_risk(use, dynamics, teams, self._rng)

    def _day_effects(self) -> Floats:
        """`(dynamics, constraints)`: by how much the team's recent use on such days lies above that on all days."""
        effects = np.zeros((self._scenarios.n_dynamics, len(self._problem.constraints)))
        if len(effects) > 1:
            totals = np.concatenate([sample.totals for sample in self._recent])
            dynamics = np.concatenate([sample.dynamics for sample in self._recent])
            np.add.at(effects, dynamics, totals - totals.mean(axis=0))
            effects /= np.maximum(np.bincount(dynamics, minlength=len(effects)), 1)[:, None]
        return effects


def _mean(samples: Sequence[_Sample]) -> Floats:
    """Of the team's use."""
    mean: Floats = np.mean([sample.mean for sample in samples], axis=0)
    return mean


def _deviation(samples: Sequence[_Sample]) -> Floats:
    """Of the team's use, and never 0."""
    least = _MIN_DEVIATION * (np.abs(samples[-1].use).max(axis=(0, 1)) + _MIN_DEVIATION)
    deviation: Floats = np.maximum(np.sqrt(np.mean([sample.variance for sample in samples], axis=0)), least)
    return deviation
