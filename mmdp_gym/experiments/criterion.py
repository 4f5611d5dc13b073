"""The benchmark's verdict on a risk: one rule for plans, models and functions."""

import math
from dataclasses import dataclass

from mmdp_gym.checks import MAX_EPISODES
from mmdp_gym.experiments.result import Result, Ruling, Verdict
from mmdp_gym.experiments.verdicts import exceeds, judge_without_sampling
from mmdp_gym.rollouts.report import clopper_pearson

TOLERANCE = 0.2
"""No sample can tell a risk of exactly alpha from one just above it. So it need only rule out this share more."""
ERROR = 0.01
"""The most that the chance of a false verdict can be, all looks at the sample together."""
LOOKS = 7
"""How often a growing sample is judged. It doubles from one look to the next."""


@dataclass(frozen=True)
class Criterion:
    """The risk that is accepted.

    A computed risk decides where it can. Otherwise a run is over alpha once the rollouts show that its risk is above
    alpha, and within once they show that it is at most `(1 + tolerance) * alpha`. Both use Clopper-Pearson bounds.
    """

    alpha: float
    joint: bool
    tolerance: float = TOLERANCE

    def rule(self, result: Result, n_constraints: int, looks: int = 1) -> Ruling:
        """The ruling on a result with rollouts. The chance of error is shared among `looks` such calls."""
        verdict, risk = judge_without_sampling(result, self.alpha, self.joint)
        if verdict is not Verdict.UNPROVEN:
            return Ruling(verdict, risk)
        frequency = result.any_violation_frequency if self.joint else result.max_violation_frequency
        assert frequency is not None
        assert result.episodes is not None
        rates = 1 if self.joint else n_constraints
        verdict = self._by_sample(frequency, result.episodes, rates, ERROR / looks)
        needed = self._episodes_needed(frequency, result.episodes, rates) if verdict is Verdict.UNPROVEN else None
        return Ruling(verdict, risk, self.tolerance, needed)

    def _by_sample(self, frequency: float, episodes: int, rates: int, error: float) -> Verdict:
        """`frequency` is the highest of `rates` frequencies of violation."""
        violations = round(frequency * episodes)
        # Any of them may look too high by chance, but the upper bound fails only if the truly worst looks too low.
        low = clopper_pearson(violations, episodes, error / rates)[0]
        high = clopper_pearson(violations, episodes, error)[1]
        if exceeds(low, self.alpha):
            return Verdict.OVER
        return Verdict.UNPROVEN if exceeds(high, (1 + self.tolerance) * self.alpha) else Verdict.WITHIN

    def _episodes_needed(self, frequency: float, played: int, rates: int) -> int | None:
        """A round number of episodes that decides, if the frequency stays as it is."""
        episodes = played
        while episodes < MAX_EPISODES:
            episodes = math.ceil(1.2 * episodes)
            episodes = round(episodes, 2 - len(str(episodes)))
            if self._by_sample(frequency, episodes, rates, ERROR) is not Verdict.UNPROVEN:
                return episodes
        return None
