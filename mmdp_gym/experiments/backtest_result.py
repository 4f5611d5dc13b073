"""What a backtest found, as arrays, rows and a table."""

import html
from collections.abc import Sequence
from datetime import date
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mmdp_gym.arrays import Bools, Floats
from mmdp_gym.errors import InputError
from mmdp_gym.experiments.layout import tabulated, wrapped
from mmdp_gym.experiments.result_table import figure
from mmdp_gym.files.source import FilePath
from mmdp_gym.labels import counted
from mmdp_gym.planners.calibration.risk_budget import ALLOWANCE, RiskBudget
from mmdp_gym.runtime.status import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEEDBACK = "day after day"


class Outcome(NamedTuple):
    """Of one plan on one day."""

    violated: bool
    value: float


class ReplayedDay(NamedTuple):
    """`budget` is the record at the end of the day."""

    outcome: Outcome
    unlimited: Outcome
    is_fallback: bool
    budget: RiskBudget


class Baseline(NamedTuple):
    """A way to plan, with its outcome on each day; or with a note on why it has none."""

    label: str
    outcomes: Sequence[Outcome] = ()
    note: str = ""


class Backtest:
    """The result of `backtest`. It prints as a table. Its arrays have an entry for each day after the warm-up.

    Attributes:
        violations: whether any limit was violated. It is a record that `plan_next_day` takes.
        values: the plan's expected value on that day.
        counted_apart: whether the day had a violation that no plan could have avoided, or one under the fallback.
        fallbacks: whether the most careful plan ran.
        budgets: the risk budget that was left after the day.
        dates: of those days, if they are known.
        alpha: the accepted share of days with a violation.
        status: "interrupted" after Ctrl-C, the limit at which a plan was cut short, or else "converged".
    """

    def __init__(
        self,
        alpha: float,
        days: Sequence[ReplayedDay],
        baselines: Sequence[Baseline],
        status: Status,
        warm_up: int,
        dates: Sequence[date] | None,
    ) -> None:
        self.alpha = alpha
        self.status = status
        self.dates = dates
        self._warm_up = warm_up
        self._record = days[-1].budget if days else RiskBudget(alpha)
        self._series = [Baseline(_FEEDBACK, [day.outcome for day in days]), *baselines]
        self.violations: Bools = np.array([day.outcome.violated for day in days], dtype=np.bool_)
        self.values: Floats = np.array([day.outcome.value for day in days])
        self.counted_apart: Bools = np.isin(np.arange(len(days)), self._record.unavoidable + self._record.on_fallback)
        self.fallbacks: Bools = np.array([day.is_fallback for day in days], dtype=np.bool_)
        self.budgets: Floats = np.array([day.budget.left for day in days])

    @property
    def rows(self) -> list[dict[str, str | float | None]]:
        """The table: a dict for the feedback, for calibrating once and for planning without limits."""
        rows: list[dict[str, str | float | None]] = []
        for label, outcomes, note in self._series:
            violated = sum(outcome.violated for outcome in outcomes)
            rows.append(
                {
                    "plan": label,
                    "days": len(outcomes),
                    "mean_value": float(np.mean([outcome.value for outcome in outcomes])) if outcomes else None,
                    "days_violated": violated if outcomes else None,
                    "share_violated": violated / len(outcomes) if outcomes else None,
                    "note": note,
                }
            )
        return rows

    @property
    def daily_rows(self) -> list[dict[str, str | float | None]]:
        """A dict for each day, with its position among all days, its date and its entry of each array."""
        return [
            {
                "day": self._warm_up + day,
                "date": f"{self.dates[day]:%Y-%m-%d}" if self.dates else None,
                "violated": bool(self.violations[day]),
                "value": float(self.values[day]),
                "counted_apart": bool(self.counted_apart[day]),
                "fallback": bool(self.fallbacks[day]),
                "budget_left": float(self.budgets[day]),
            }
            for day in range(len(self.values))
        ]

    @property
    def alarms(self) -> list[str]:
        """In words, the days on the fallback and the violations that were counted apart."""
        alarms = []
        if self.fallbacks.any():
            alarms.append(
                f"the fallback, the most careful plan, ran on {self._some(np.flatnonzero(self.fallbacks).tolist())}"
            )
        if self._record.unavoidable:
            days = self._some(self._record.unavoidable)
            alarms.append(f"no plan could have kept the limits on {days}; such days are counted apart")
        if self._record.on_fallback:
            days = self._some(self._record.on_fallback)
            alarms.append(f"even the fallback violated a limit on {days}; such days are counted apart")
        return alarms

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Draw the violations as they add up against the allowed line, and the value through the days.

        Args:
            path: where to write the plot, as PNG, SVG, PDF or JPEG; None writes no file.

        Returns:
            The matplotlib figure, which a notebook shows.
        """
        from mmdp_gym.experiments.plots.timeline import Curve, plot_days

        if not len(self.values):
            raise InputError("there is nothing to plot, since the backtest was interrupted before its first day")
        curves = []
        for label, outcomes, _ in self._series:
            if outcomes:
                violated, values = np.array(outcomes).T
                curves.append(Curve(label, violated, values))
        positions = self.dates or range(self._warm_up, self._warm_up + len(self.values))
        return plot_days(positions, curves, self.alpha, ALLOWANCE, self.counted_apart, self.fallbacks, path)

    def _some(self, positions: Sequence[int]) -> str:
        first = f"{self.dates[positions[0]]:%Y-%m-%d}" if self.dates else f"day {self._warm_up + positions[0]}"
        return first if len(positions) == 1 else f"{len(positions):,} days, first on {first}"

    def __repr__(self) -> str:
        title = f"{counted(len(self.values), 'day')} in order, after {self._warm_up:,} to warm up"
        if self.dates:
            title += f": {self.dates[0]:%Y-%m-%d} to {self.dates[-1]:%Y-%m-%d}"
        if self.status is not Status.CONVERGED:
            title += f" ({self.status})"
        cells = []
        notes = []
        for label, outcomes, note in self._series:
            if outcomes:
                violated, values = np.array(outcomes).T
                cells.append([label, figure(values.mean()), f"{violated.sum():,.0f}", f"{violated.mean():.1%}"])
            else:
                cells.append([label, "-", "-", "-"])
            if note:
                notes.append(f"{label}: {note}")
        table = tabulated(["plan", "value\nper day", "days\nviolated", "share\nviolated"], cells)
        lines = [f"{_FEEDBACK}: {self._record.guarantee}", *self.alarms, *notes]
        return "\n".join([wrapped(title), "", table, *(wrapped(line, hanging=2) for line in lines)])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
