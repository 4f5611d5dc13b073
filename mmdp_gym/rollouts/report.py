"""What rollouts measured."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from mmdp_gym.arrays import Floats
from mmdp_gym.model.problem import Problem
from mmdp_gym.rollouts.tally import Tally

TAIL = 0.025
"""Each end of a 95% interval."""


def clopper_pearson(events: ArrayLike, trials: int, tail: float) -> Floats:
    """`(..., 2)`: exact bounds on a probability, each of which is wrong with probability at most `tail`."""
    from scipy.special import betainccinv, betaincinv

    count = np.asarray(events, dtype=np.float64)
    lower = np.where(count > 0, betaincinv(np.maximum(count, 1), trials - count + 1, tail), 0.0)
    upper = np.where(count < trials, betainccinv(count + 1, np.maximum(trials - count, 1), tail), 1.0)
    return np.stack([lower, upper], axis=-1)


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """The result of `evaluate`. Intervals are 95% Clopper-Pearson intervals, each for its own figure.

    Attributes:
        problem: the problem that the episodes ran on; of several days, the first.
        centralised: whether the policy could see all agents' states.
        violation_frequency, mean_use, use_standard_error: one entry per constraint.
        violation_interval: `(constraints, 2)`.
        max_violation_estimate: of the highest probability of violation among the constraints. The highest frequency
            overstates that, so each half of the episodes measures the constraint that was worst in the other half.
        max_violation_interval: for that highest probability. It allows for the number of constraints.
        any_violation_frequency: the share of episodes that violated any constraint.
        step_use_mean: `(horizon, k)`.
        step_use_quantiles, cumulative_use_quantiles: `(5, horizon, k)`, at `quantile_levels`. They come from the
            first `quantile_episodes` episodes, which keeps memory flat.
    """

    quantile_levels: ClassVar[tuple[float, ...]] = (0.05, 0.25, 0.5, 0.75, 0.95)

    problem: Problem
    episodes: int
    centralised: bool
    mean_return: float
    return_standard_error: float
    violation_frequency: Floats
    violation_interval: Floats
    any_violation_frequency: float
    any_violation_interval: Floats
    mean_use: Floats
    use_standard_error: Floats
    step_use_mean: Floats
    step_use_quantiles: Floats
    cumulative_use_quantiles: Floats
    quantile_episodes: int
    max_violation_estimate: float
    max_violation_interval: Floats

    @property
    def max_violation_frequency(self) -> float:
        """That of the constraint that was violated most often."""
        return float(self.violation_frequency.max())

    def __repr__(self) -> str:
        worst = int(self.violation_frequency.argmax())
        low, high = self.max_violation_interval
        where = f" ({self.problem.constraint_names[worst]})" if self.violation_frequency[worst] else ""
        return (
            f"Report of {self.episodes:,} episodes, {'centralised' if self.centralised else 'decentralised'}\n"
            f"  return         {self.mean_return:.6g} +- {self.return_standard_error:.2g}\n"
            f"  worst limit    {self.max_violation_estimate:.4g} in [{low:.4g}, {high:.4g}]{where}\n"
            f"  any violation  {self.any_violation_frequency:.4g}"
        )


def report_of(tally: Tally, problem: Problem, centralised: bool) -> Report:
    count = tally.episodes
    errors = np.sqrt(tally.squares / (count * (count - 1))) if count > 1 else np.full_like(tally.squares, np.nan)
    # Any constraint may look too high by chance, but the upper end fails only if the truly worst one looks too low.
    most = tally.violations.max()
    low = clopper_pearson(most, count, TAIL / len(tally.violations))[0]
    high = clopper_pearson(most, count, TAIL)[1]
    even, odd = tally.violations_by_parity
    crossed = even[odd.argmax()] + odd[even.argmax()] if count > 1 else most
    return Report(
        problem=problem,
        episodes=count,
        centralised=centralised,
        mean_return=float(tally.mean[0]),
        return_standard_error=float(errors[0]),
        violation_frequency=tally.violations / count,
        violation_interval=clopper_pearson(tally.violations, count, TAIL),
        any_violation_frequency=tally.any_violations / count,
        any_violation_interval=clopper_pearson(tally.any_violations, count, TAIL),
        mean_use=tally.mean[1:],
        use_standard_error=errors[1:],
        step_use_mean=tally.step_use_sum / count,
        step_use_quantiles=np.quantile(tally.sample, Report.quantile_levels, axis=0),
        cumulative_use_quantiles=np.quantile(tally.sample.cumsum(axis=1), Report.quantile_levels, axis=0),
        quantile_episodes=len(tally.sample),
        max_violation_estimate=float(max(crossed / count, low)),
        max_violation_interval=np.array([low, high]),
    )
