"""Several entrants on one problem, measured on the same episodes."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from mmdp_gym.checks import MAX_EPISODES, whole_number
from mmdp_gym.errors import InputError
from mmdp_gym.experiments.line_up import Entrant
from mmdp_gym.experiments.result_table import ResultTable, headline
from mmdp_gym.experiments.trial import Row, Trial, default_episodes
from mmdp_gym.experiments.warm_up import compiling_alongside
from mmdp_gym.files.source import FilePath
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.plan import Plan
from mmdp_gym.rollouts.actors import ActorSource
from mmdp_gym.rollouts.report import Report
from mmdp_gym.rollouts.stages import stage_for

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison:
    """The result of `compare`. It prints as a table, also in a notebook.

    Attributes:
        problem: the problem that all entrants ran on.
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

    def _table(self) -> ResultTable:
        rows = self.rows
        return ResultTable(headline("", self.problem, rows), rows)

    def __repr__(self) -> str:
        return self._table().as_text()

    def _repr_html_(self) -> str:
        return self._table().as_html()


def compare(problem: Any, entrants: Mapping[str, Any], episodes: int | None = None, seed: int = 0) -> Comparison:
    """Measure planners, plans, models and functions on the same episodes of one problem.

    An entrant that fails costs only its own row, whose `status` and `note` say why. Ctrl-C returns the rows so far.

    Example:
        >>> result = compare(problem, {"direct": Direct(0.05), "idle": lambda observation: [0] * problem.n_agents})
        >>> print(result)
        >>> result.plot("compare.png")

    Args:
        problem: a Problem; or an env, whose problem the planners get and in which the episodes run.
        entrants: by label, a planner or anything that `evaluate` takes: a plan, a trained model, or a function from the
            team's observation to its action. A plan for another problem of the same shapes is judged on this one.
        episodes: how many each entrant plays; by default 100 to 20,000, by the size of the problem, and fewer if one
            is a function.
        seed: of the episodes. A planner that draws has its own.

    Returns:
        The comparison, with a row for each entrant.
    """
    if not isinstance(entrants, Mapping) or not entrants:
        raise InputError('entrants must be a dict with a label for each, such as {"direct": Direct()}')
    if episodes is not None:
        whole_number("episodes", episodes, most=MAX_EPISODES)
    whole_number("seed", seed, least=0)
    source = stage_for(problem)
    env, problem = (None, source) if isinstance(source, Problem) else (problem, source.problem)
    listed = [Entrant(str(label), method) for label, method in entrants.items()]
    return Comparison(problem, run_trials(problem, listed, episodes, seed, env))


def run_trials(
    problem: Problem, entrants: Sequence[Entrant], episodes: int | None, seed: int, env: Any = None
) -> list[Trial]:
    """A trial for each entrant; after Ctrl-C, the trials so far."""
    trials: list[Trial] = []
    episodes = episodes or default_episodes(problem, one_at_a_time=any(_is_function(one.method) for one in entrants))
    with compiling_alongside(entrant.method for entrant in entrants):
        for label, method in entrants:
            trials.append(trial := Trial(label))
            trial.run(method, problem, episodes, seed, env)
            if trial.interrupted:
                break
    return trials


def _is_function(entrant: object) -> bool:
    from mmdp_gym.experiments.ready_made import OwnPolicy  # loads the planners

    policy = entrant.policy.load() if isinstance(entrant, OwnPolicy) else entrant
    return callable(policy) and not isinstance(policy, ActorSource)
