"""Several entrants on one problem, measured on the same episodes."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

from mmdp_gym.checks import MAX_EPISODES, whole_number
from mmdp_gym.errors import InputError
from mmdp_gym.experiments.evaluation import are_days
from mmdp_gym.experiments.line_up import Entrant
from mmdp_gym.experiments.ready_made import OwnPolicy
from mmdp_gym.experiments.result_table import ResultTable, headline
from mmdp_gym.experiments.trial import Row, Trial, default_episodes
from mmdp_gym.files.source import FilePath
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.base import Planner
from mmdp_gym.plans.days import Days, DaysLike
from mmdp_gym.plans.plan import Plan
from mmdp_gym.rollouts.borrowing import borrowed
from mmdp_gym.rollouts.report import Report
from mmdp_gym.rollouts.stages import is_bare, problem_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison:
    """The result of `compare`. It prints as a table, also in a notebook.

    Attributes:
        problem: the problem that the planners planned for.
    """

    def __init__(self, problem: Problem, trials: Sequence[Trial]) -> None:
        self.problem = problem
        self._trials = trials

    @property
    def rows(self) -> list[Row]:
        """A dict for each entrant, in order, with the fields of `mmdp-gym compare --json`; None where unknown."""
        return [trial.row() for trial in self._trials]

    @property
    def plans(self) -> dict[str, Plan]:
        """By label, the plan of each entrant that has one."""
        return {trial.label: trial.plan for trial in self._trials if trial.plan}

    @property
    def reports(self) -> dict[str, Report]:
        """By label, the report of each entrant that was rolled out."""
        return {trial.label: trial.report for trial in self._trials if trial.report}

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Draw value against risk, and use over time against the limits.

        Args:
            path: where to write the plot, as PNG, SVG, PDF or JPEG; None writes no file.

        Returns:
            The matplotlib figure, which a notebook shows.
        """
        from mmdp_gym.experiments.plots import charts

        if not self.reports:
            raise InputError("there is nothing to plot, since no entrant has a result; print the comparison to see why")
        return charts.plot_comparison(self._trials, self._table().title, path)

    def details(self) -> str:
        """The table with each row's status, proven gap, measured figures and planning time as well."""
        return self._table(details=True).as_text()

    def _table(self, details: bool = False) -> ResultTable:
        rows = self.rows
        return ResultTable(headline("", self.problem, rows, self._trials[0].days), rows, details=details)

    def __repr__(self) -> str:
        return self._table().as_text()

    def _repr_html_(self) -> str:
        return self._table().as_html()


def compare(
    problem: Any,
    entrants: Mapping[str, Any],
    episodes: int | None = None,
    seed: int = 0,
    *,
    days: DaysLike | None = None,
    deterministic: bool = False,
) -> Comparison:
    """Measure planners, plans, models and functions on the same episodes of one problem.

    An entrant that fails costs only its own row, whose `status` and `note` say why. Ctrl-C returns the rows so far.

    Example:
        >>> result = compare(problem, {"direct": Direct(0.05), "idle": lambda observation: [0] * problem.n_agents})
        >>> print(result)
        >>> result.plot("compare.png")

    Args:
        problem: a Problem; or an env, whose problem the planners get and in which the episodes run. Each entrant
            finds the env as you gave it, and you get it back so. If no entrant is a planner, it may be a list of days.
        entrants: by label, a planner or anything that `evaluate` takes: a plan, a trained model, or a function from the
            team's observation to its action. A plan for another problem of the same shapes is judged on this one.
        episodes: how many each entrant plays; by default 100 to 20,000, by the size of the problem, and fewer if they
            run one at a time, as for a function or under wrappers.
        seed: of the episodes. A planner that draws has its own.
        days: what all entrants are judged on, once the planners have planned for `problem`: a list of equally likely
            problems, or one problem whose scenarios are the days.
        deterministic: let each model and `PerAgent` take its likeliest action. The other entrants act as they are.

    Returns:
        The comparison, with a row for each entrant.
    """
    if not isinstance(entrants, Mapping) or not entrants:
        raise InputError('entrants must be a dict with a label for each, such as {"direct": Direct()}')
    if episodes is not None:
        whole_number("episodes", episodes, most=MAX_EPISODES)
    whole_number("seed", seed, least=0)
    if are_days(problem):
        if days is not None or any(isinstance(entrant, Planner) for entrant in entrants.values()):
            raise InputError("a planner needs one problem to plan for: call compare(problem, entrants, days=days)")
        days = Days.of(problem)
        problem = days[0]
    env, problem = None if isinstance(problem, Problem) else problem, problem_of(problem)
    if days is not None and env is not None and (not is_bare(env) or any(map(callable, entrants.values()))):
        raise InputError("days do not run in your env, which a wrapper or a function needs: pass env.unwrapped.problem")
    listed = [Entrant(str(label), method) for label, method in entrants.items()]
    return Comparison(problem, run_trials(problem, listed, episodes, seed, env, days, deterministic))


def run_trials(
    problem: Problem,
    entrants: Sequence[Entrant],
    episodes: int | None,
    seed: int,
    env: Any = None,
    days: DaysLike | None = None,
    deterministic: bool = False,
) -> list[Trial]:
    """A trial for each entrant; after Ctrl-C, the trials so far."""
    from mmdp_gym.planners.precompile import MEASURING, precompile  # loads numba

    trials: list[Trial] = []
    listed, env = (None, env) if days is None else (Days.of(days, problem), None)
    if episodes is None:
        is_slow = any(_is_slow(entrant.method, problem if env is None else env) for entrant in entrants)
        episodes = default_episodes(problem, one_at_a_time=is_slow)
    if names := [method.name for _, method in entrants if isinstance(method, Planner)]:
        precompile([*names, MEASURING])  # all at once keeps every core busy
    for label, method in entrants:
        trials.append(trial := Trial(label, days=listed))
        with nullcontext() if env is None else borrowed(env):
            trial.run(method, problem, episodes, seed, env, deterministic=deterministic)
        if trial.interrupted:
            break
    return trials


def _is_slow(entrant: object, place: object) -> bool:
    from mmdp_gym.rl.adapters.entrants import plays_one_at_a_time

    try:
        return plays_one_at_a_time(entrant.load() if isinstance(entrant, OwnPolicy) else entrant, place)
    except InputError:  # its own row will say so
        return False
