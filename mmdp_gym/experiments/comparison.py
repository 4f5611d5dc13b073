"""Several planners on one problem, measured on the same episodes."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from mmdp_gym.errors import InfeasibleError, InputError
from mmdp_gym.experiments.specs import PLANNERS, Settings, make_planner
from mmdp_gym.experiments.trial import Failure, Trial
from mmdp_gym.experiments.warm_up import compiling_alongside
from mmdp_gym.model.problem import Problem

if TYPE_CHECKING:
    from mmdp_gym.planners.base import Planner

_DEFAULT_PLANNERS = ("unconstrained", "cg", "direct", "dynamic", "hoeffding", "milp", "ldd-gaps", "random")
# These improve for as long as they may; this share each keeps the default comparison within a minute.
_SLOW_PLANNERS = ("direct", "milp", "ldd-gaps")
_SLOW_SECONDS = 4.0


class Entrant(NamedTuple):
    label: str
    planner: "Planner"


def line_up(specs: Sequence[str] | None, settings: Settings) -> list[Entrant]:
    """The named planners, or the default ones."""
    if specs is not None:
        return [Entrant(spec, make_planner(spec, settings)) for spec in specs]
    hurried = replace(settings, time_limit=_SLOW_SECONDS) if settings.time_limit is None else settings
    return [
        Entrant(name, make_planner(name, hurried if name in _SLOW_PLANNERS else settings)) for name in _DEFAULT_PLANNERS
    ]


def frontier_line_up(specs: Sequence[str], alphas: Iterable[float], settings: Settings) -> list[Entrant]:
    """Each planner at each alpha; a planner that takes no alpha appears once."""
    each_alpha = [replace(settings, alpha=alpha) for alpha in sorted(set(alphas))]
    entrants: list[Entrant] = []
    for spec in specs:
        planners = [make_planner(spec, variant) for variant in each_alpha]
        if hasattr(planners[0], "alpha") and len(planners) > 1 and repr(planners[0]) == repr(planners[1]):
            raise InputError(f"{spec}: the frontier varies alpha, so give it with --alphas")
        entrants += [Entrant(spec, planner) for planner in planners[: None if hasattr(planners[0], "alpha") else 1]]
    return entrants


def compare(problem: Problem, entrants: Sequence[Entrant], episodes: int | None, seed: int) -> list[Trial]:
    """A trial for each entrant; after Ctrl-C, the trials so far.

    Raises:
        InfeasibleError: if that is why no planner that keeps to the limits has a plan.
    """
    trials: list[Trial] = []
    with compiling_alongside(planner for _, planner in entrants):
        for label, planner in entrants:
            trials.append(trial := Trial(label))
            trial.run(planner, problem, episodes, seed)
            if trial.interrupted:
                return trials
    infeasible = [trial for trial in trials if trial.status is Failure.INFEASIBLE]
    if infeasible and not any(trial.plan and PLANNERS[trial.plan.planner].keeps_limits for trial in trials):
        raise InfeasibleError(infeasible[0].note)
    return trials
