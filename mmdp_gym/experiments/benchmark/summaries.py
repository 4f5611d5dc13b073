"""The runs of an entrant taken together: on one instance, and on all."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmdp_gym.experiments.averages import grouped, mean_and_margin
from mmdp_gym.experiments.benchmark import bootstrap
from mmdp_gym.experiments.benchmark.bootstrap import Estimate, Strata
from mmdp_gym.experiments.benchmark.scoring import Mark, ScoredRun
from mmdp_gym.experiments.result import Row, Verdict
from mmdp_gym.runtime.status import relative_gap


@dataclass(frozen=True)
class Runs:
    """Runs of one entrant."""

    runs: Sequence[ScoredRun]

    @property
    def label(self) -> str:
        """That of the entrant."""
        return self.runs[0].label

    @property
    def shown_label(self) -> str:
        """The label in a table, which marks an entrant that may see all states."""
        return f"{self.label} (central)" if self.decentralised is False else self.label

    @property
    def decentralised(self) -> bool | None:
        """Whether it was so in all runs with a result."""
        known = [run.result.decentralised for run in self.runs if run.result.decentralised is not None]
        return all(known) if known else None

    @property
    def scored(self) -> list[ScoredRun]:
        """Those within alpha."""
        return [run for run in self.runs if run.score is not None]

    def count(self, mark: Mark) -> int:
        """How many have this mark."""
        return sum(mark in run.marks for run in self.runs)

    def _counts(self) -> Row:
        return {
            "scored_runs": len(self.scored),
            "cut_short": self.count(Mark.CUT_SHORT),
            "overran": self.count(Mark.OVERRAN),
        }


@dataclass(frozen=True)
class OnInstance(Runs):
    """An entrant's runs on one instance."""

    @property
    def instance(self) -> str:
        """Its name."""
        return self.runs[0].instance

    @property
    def scores(self) -> list[float]:
        """A run without a score counts as 0, so that failing where it is hard gains nothing."""
        return [run.score or 0.0 for run in self.runs]

    @property
    def score_and_margin(self) -> tuple[float | None, float | None]:
        """None if no run has a score."""
        return mean_and_margin(self.scores if self.scored else [])

    @property
    def value_and_margin(self) -> tuple[float | None, float | None]:
        """Of the runs within alpha. Only if there is none, of the others."""
        return mean_and_margin([run.value for run in self.scored or self.runs if run.value is not None])

    @property
    def verdict(self) -> str:
        """Such as `over alpha 1/3`, where the other two runs are within."""
        unscored = Counter(run.verdict for run in self.runs if run.score is None)
        return ", ".join(self.share(name, count) for name, count in unscored.items()) or str(Verdict.WITHIN)

    def share(self, name: str, count: int) -> str:
        """A word that applies to `count` of the runs."""
        return name if count == len(self.runs) else f"{name} {count}/{len(self.runs)}"

    @property
    def risk(self) -> float | None:
        """The highest of any seed."""
        rulings = (run.result.ruling for run in self.runs)
        return max((ruling.risk for ruling in rulings if ruling and ruling.risk is not None), default=None)

    @property
    def gap(self) -> float | None:
        """To the instance's bound, if that applies to all the runs."""
        value, _ = self.value_and_margin
        bound = self.runs[0].terms.instance_bound
        if value is None or bound is None or not self.decentralised or len(self.scored) < len(self.runs):
            return None
        return relative_gap(value, bound)

    @property
    def plan_seconds(self) -> float | None:
        """The mean over the runs with a result."""
        seconds = [run.result.plan_seconds for run in self.runs if run.value is not None]
        return mean_and_margin([each for each in seconds if each is not None])[0]

    def row(self) -> Row:
        """Plain values for JSON."""
        first = self.runs[0]
        value, value_margin = self.value_and_margin
        score, score_margin = self.score_and_margin
        return {
            "instance": self.instance,
            "planner": self.label,
            "alpha": first.result.alpha,
            "joint": first.result.joint,
            "seeds": len(self.runs),
            "verdict": self.verdict,
            "decentralised": self.decentralised,
            "value": value,
            "value_margin": value_margin,
            "risk": self.risk,
            "score": score,
            "score_margin": score_margin,
            "best_known": first.terms.best_known,
            "bound": first.terms.instance_bound,
            "gap": self.gap,
            "plan_seconds": self.plan_seconds,
            **self._counts(),
        }


@dataclass(frozen=True)
class Overall(Runs):
    """An entrant's runs on all instances."""

    @cached_property
    def strata(self) -> Strata:
        """Its scores, by instance."""
        return [np.array(part.scores) for part in by_instance(self.runs)]

    @cached_property
    def resamples(self) -> Strata | None:
        """Of `strata`, for the intervals."""
        return bootstrap.resampled(self.strata)

    @cached_property
    def mean(self) -> Estimate:
        """The mean score."""
        return bootstrap.estimate(bootstrap.mean, self.strata, self.resamples)

    @cached_property
    def interquartile_mean(self) -> Estimate:
        """Of the scores."""
        return bootstrap.estimate(bootstrap.interquartile_mean, self.strata, self.resamples)

    def row(self) -> Row:
        """Plain values for JSON."""
        _, low, high = self.mean
        margin = None if low is None or high is None else (high - low) / 2
        return {
            "planner": self.label,
            "decentralised": self.decentralised,
            "score": self.mean.point if self.scored else None,
            "score_margin": margin if self.scored else None,
            "runs": len(self.runs),
            **self._counts(),
            "score_low": low,
            "score_high": high,
            "iqm": self.interquartile_mean.point,
            "iqm_low": self.interquartile_mean.low,
            "iqm_high": self.interquartile_mean.high,
        }


def by_instance(runs: Iterable[ScoredRun]) -> list[OnInstance]:
    """For each instance and entrant."""
    return [OnInstance(group) for group in grouped(runs, lambda run: (run.instance, run.label))]


def by_entrant(runs: Iterable[ScoredRun]) -> list[Overall]:
    """For each entrant."""
    return [Overall(group) for group in grouped(runs, lambda run: run.label)]
