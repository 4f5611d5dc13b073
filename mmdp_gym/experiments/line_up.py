"""Who takes part in a comparison on the command line."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from mmdp_gym import files
from mmdp_gym.errors import InputError
from mmdp_gym.experiments.specs import Settings, is_plan_file, make_planner

_DEFAULT_PLANNERS = ("unconstrained", "cg", "direct", "dynamic", "hoeffding", "milp", "ldd-gaps", "random")
# This much for each anytime planner keeps the default comparison under ten seconds.
_RATION_SECONDS = 1.5


class Entrant(NamedTuple):
    """A row of a comparison: a planner, or anything that `evaluate` takes."""

    label: str
    method: Any


def line_up(specs: Sequence[str] | None, settings: Settings) -> list[Entrant]:
    """The named planners and saved plans, or the default planners."""
    if specs is None:
        return [Entrant(name, make_planner(name, settings, ration=_RATION_SECONDS)) for name in _DEFAULT_PLANNERS]
    return [
        Entrant(spec, files.load_plan(spec) if is_plan_file(spec) else make_planner(spec, settings)) for spec in specs
    ]


def frontier_line_up(specs: Sequence[str], alphas: Iterable[float], settings: Settings) -> list[Entrant]:
    """Each planner at each alpha. A saved plan, or a planner that takes no alpha, appears once."""
    each_alpha = [replace(settings, alpha=alpha) for alpha in sorted(set(alphas))]
    entrants: list[Entrant] = []
    for spec in specs:
        if is_plan_file(spec):
            entrants.append(Entrant(spec, files.load_plan(spec)))
            continue
        planners = [make_planner(spec, variant) for variant in each_alpha]
        if not hasattr(planners[0], "alpha"):
            del planners[1:]
        elif len({repr(vars(planner).get("alpha")) for planner in planners}) < len(planners):
            raise InputError(f"{spec}: the frontier varies alpha, so give it with --alphas")
        entrants += [Entrant(spec, planner) for planner in planners]
    return entrants
