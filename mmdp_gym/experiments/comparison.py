"""Several entrants on one problem, measured on the same episodes."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING

from mmdp_gym.checks import MAX_EPISODES, whole_number
from mmdp_gym.errors import InputError
from mmdp_gym.experiments.entrants import Entrant, entrant_of
from mmdp_gym.experiments.evaluation import default_episodes
from mmdp_gym.experiments.line_up import Entry
from mmdp_gym.experiments.result import Row
from mmdp_gym.experiments.result_table import ResultTable, headline
from mmdp_gym.experiments.trial import Trial
from mmdp_gym.files.source import FilePath
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days, DaysLike
from mmdp_gym.plans.plan import Plan
from mmdp_gym.rl.adapters.players import Place, place_of, stage_if_wrapped
from mmdp_gym.rollouts.borrowing import borrowed
from mmdp_gym.rollouts.report import Report
from mmdp_gym.rollouts.stages import days_of, is_bare, problem_of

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
        return [trial.result().row() for trial in self._trials]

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
        results = [trial.result() for trial in self._trials]
        return ResultTable(headline("", self.problem, results, self._trials[0].days), results, details=details)

    def __repr__(self) -> str:
        return self._table().as_text()

    def _repr_html_(self) -> str:
        return self._table().as_html()


def compare(
    problem: object,
    entrants: Mapping[str, object],
    episodes: int | None = None,
    seed: int = 0,
    *,
    days: DaysLike | None = None,
    deterministic: bool = False,
) -> Comparison:
    """Measure planners, plans, models and functions on the same episodes of one problem.

    An entrant that fails costs only its own row, whose `status` and `note` say why. Ctrl-C returns the rows so far.

    Example:
        ```python
        result = compare(problem, {"direct": Direct(0.05), "idle": lambda observation: [0] * problem.n_agents})
        print(result)
        result.plot("compare.png")
        ```

    Args:
        problem: a Problem; or an env, whose problem the planners get and in which the episodes run. Each entrant
            finds the env as you gave it, and you get it back so. If the env has days, all are judged on those. If no
            entrant is a planner, it may be a list of days.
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
    entries = [Entry(str(label), entrant_of(given, must_fit=True)) for label, given in entrants.items()]
    place = place_of(problem)
    if isinstance(place, Days):
        if days is not None or any(entry.entrant.planner for entry in entries):
            raise InputError("a planner needs one problem to plan for: call compare(problem, entrants, days=days)")
        days = place
        place = place[0]
    if days is not None and not isinstance(place, Problem):
        if not is_bare(place) or any(map(callable, entrants.values())):
            raise InputError(
                "days do not run in your env, which a wrapper or a function needs: pass env.unwrapped.problem"
            )
        place = problem_of(place)
    return Comparison(problem_of(place), run_trials(place, entries, episodes, seed, days, deterministic=deterministic))


def run_trials(
    place: Place,
    entries: Sequence[Entry],
    episodes: int | None,
    seed: int,
    days: DaysLike | None = None,
    *,
    deterministic: bool = False,
) -> list[Trial]:
    """A trial for each entry; after Ctrl-C, the trials so far."""
    from mmdp_gym.planners.precompile import MEASURING, precompile  # loads numba

    problem = problem_of(place)
    env = None if isinstance(place, Problem) else place
    judged_on = days_of(place) if days is None else Days.of(days, problem)
    if episodes is None:
        is_slow = any(_plays_one_at_a_time(entry.entrant, place) for entry in entries)
        episodes = default_episodes(problem, one_at_a_time=is_slow)
    if names := [entry.entrant.planner.name for entry in entries if entry.entrant.planner]:
        precompile([*names, MEASURING])  # all at once keeps every core busy
    trials: list[Trial] = []
    for label, entrant in entries:
        trial = Trial(label, judged_on)
        trials.append(trial)
        with nullcontext() if env is None else borrowed(env):
            trial.run(entrant, problem, episodes, seed, env, deterministic=deterministic)
        if trial.interrupted:
            break
    return trials


def _plays_one_at_a_time(entrant: Entrant, place: Place) -> bool:
    try:
        if entrant.planner is None:
            return entrant.player_for(problem_of(place)).plays_one_at_a_time(place)
        stage = stage_if_wrapped(place)
    except InputError:  # its own row will say so
        return False
    return stage is not None and stage.size == 1
