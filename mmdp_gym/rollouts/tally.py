"""Running totals over episodes, in memory that does not grow with their number."""

from dataclasses import dataclass

import numpy as np

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.model.problem import Problem


def sample_size(problem: Problem) -> int:
    """How many episodes are kept whole, for quantiles."""
    return int(np.clip(2**20 // problem.constraints.index.size, 1024, 16_384))


@dataclass(frozen=True)
class Tally:
    """`mean` and `squares` (summed squared deviations) cover the return, then the use of each constraint."""

    episodes: int
    mean: Floats
    squares: Floats
    step_use_sum: Floats
    violations_by_parity: Ints
    """`(2, constraints)`: in the even episodes, and in the odd ones."""
    any_violations: int
    sample: Floats
    """`(episodes kept, horizon, k)`."""

    @property
    def violations(self) -> Ints:
        """How many episodes violated each constraint."""
        counts: Ints = self.violations_by_parity.sum(axis=0)
        return counts

    @classmethod
    def of(cls, problem: Problem, first: int, returns: Floats, use: Floats, limits: Floats, kept: int) -> "Tally":
        """From consecutive episodes; `use` is `(episodes, horizon, k)`, and `limits` is `(episodes, constraints)`."""
        counted = problem.constraints.fold(use)
        figures = np.column_stack([returns, counted])
        mean = figures.mean(axis=0)
        broken = counted > problem.constraints.threshold_of(limits)
        return cls(
            len(returns),
            mean,
            ((figures - mean) ** 2).sum(axis=0),
            use.sum(axis=0),
            np.array([broken[(first + parity) % 2 :: 2].sum(axis=0) for parity in (0, 1)]),
            int(broken.any(axis=1).sum()),
            use[:kept].copy(),
        )

    def __add__(self, later: "Tally") -> "Tally":
        # The pairwise update of Chan, Golub and LeVeque, which keeps its accuracy when the mean is large.
        episodes = self.episodes + later.episodes
        shift = later.mean - self.mean
        return Tally(
            episodes,
            self.mean + shift * (later.episodes / episodes),
            self.squares + later.squares + shift**2 * (self.episodes * later.episodes / episodes),
            self.step_use_sum + later.step_use_sum,
            self.violations_by_parity + later.violations_by_parity,
            self.any_violations + later.any_violations,
            np.concatenate([self.sample, later.sample]) if len(later.sample) else self.sample,
        )
