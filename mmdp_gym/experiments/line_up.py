"""Who takes part in a comparison on the command line."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from mmdp_gym import files
from mmdp_gym.errors import InputError
from mmdp_gym.experiments.specs import Settings, is_plan_file, make_entrant

if TYPE_CHECKING:
    from mmdp_gym.experiments.entrants import Entrant

_DEFAULT_PLANNERS = ("unconstrained", "cg", "direct", "dynamic", "hoeffding", "milp", "ldd-gaps", "random")
# This much for each anytime planner keeps the default comparison under ten seconds.
_RATION_SECONDS = 1.5


class Entry(NamedTuple):
    """A row of a comparison."""

    label: str
    entrant: "Entrant"


def line_up(specs: Sequence[str] | None, settings: Settings) -> list[Entry]:
    """The named planners and saved plans, or the default planners."""
    if specs is None:
        return [Entry(name, make_entrant(name, settings, ration=_RATION_SECONDS)) for name in _DEFAULT_PLANNERS]
    return [saved_plan(spec) if is_plan_file(spec) else Entry(spec, make_entrant(spec, settings)) for spec in specs]


def frontier_line_up(specs: Sequence[str], alphas: Iterable[float], settings: Settings) -> list[Entry]:
    """Each planner at each alpha. A saved plan, or a planner that takes no alpha, appears once."""
    each_alpha = [replace(settings, alpha=alpha) for alpha in sorted(set(alphas))]
    entries: list[Entry] = []
    for spec in specs:
        if is_plan_file(spec):
            entries.append(saved_plan(spec))
            continue
        entrants = [make_entrant(spec, variant) for variant in each_alpha]
        if entrants[0].aim is None:
            del entrants[1:]
        elif len({entrant.aim for entrant in entrants}) < len(entrants):
            raise InputError(f"{spec}: the frontier varies alpha, so give it with --alphas")
        entries += [Entry(spec, entrant) for entrant in entrants]
    return entries


def saved_plan(path: str) -> Entry:
    """The plan in a file, which must fit the problem."""
    from mmdp_gym.experiments.entrants import Given

    return Entry(path, Given(files.load_plan(path), must_fit=True))
