"""Planners as the user names them: `dynamic` or `my_file.py:Class`, and then settings, as in `dynamic:alpha=0.005`."""

import hashlib
import inspect
import os
import zipfile
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mmdp_gym import files
from mmdp_gym.checks import number, one_of, whole_number
from mmdp_gym.errors import InputError, MMDPGymError
from mmdp_gym.experiments.assignments import parse_assignments
from mmdp_gym.files.source import file_digest, reading, within
from mmdp_gym.runtime.plugins import find_object, load_reference, split_reference

if TYPE_CHECKING:
    from mmdp_gym.experiments.entrants import Entrant
    from mmdp_gym.planners.base import Planner

CALIBRATE = "calibrate"
"""Names `mmdp_gym.calibrate` among planners, as in `calibrate:planner=dynamic:confidence=0.9`."""

_INNER_PLANNERS = ("cg", "cmdp")
_CALIBRATED_PLANNERS = ("direct", "dynamic", "hoeffding")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What the planners of a comparison share. Each takes the settings that it has; None leaves its default."""

    alpha: float = 0.05
    joint: bool = False
    seed: int = 0
    time_limit: float | None = None
    steps: int | None = None
    own_spending: bool = False

    def __post_init__(self) -> None:
        number("alpha", self.alpha, 0, 1, strict=True)
        whole_number("seed", self.seed, least=0)
        if self.time_limit is not None:
            number("the time limit", self.time_limit, 0)
        if self.steps is not None:
            whole_number("steps", self.steps)


def make_entrant(spec: str, settings: Settings, *, folder: str = "", ration: float | None = None) -> "Entrant":
    """The entrant that a text names. Its own settings come before the shared ones.

    Args:
        spec: a name or a reference to a class, and any `:KEY=VALUE` after it; or a saved plan or model, or a
            reference to a function or a model.
        settings: those that the planner has are passed on.
        folder: where the path of a user's file starts.
        ration: the seconds that an anytime planner gets, if nothing else gives it a time limit.
    """
    from mmdp_gym.planners import Planner, registry

    name, _, assignments = (part.strip() for part in spec.partition(":"))
    if name.lower() == CALIBRATE:
        with within(spec):
            return _planning(_calibrator, assignments, settings)
    is_built_in = name.lower() in registry.NAMES
    if not is_built_in and (ready := _ready_made(spec.strip(), folder)):
        return ready
    if not is_built_in and (reference := split_reference(spec.strip())):
        planner_type = load_reference(reference[0], Planner, Path(folder))  # type: ignore[type-abstract]
        assignments = reference[1]
    elif name.endswith(".py"):
        raise InputError(f"{spec}: name the planner's class after its file, as in {name}:MyPlanner")
    else:
        planner_type = registry.built_in(name.lower())
    with within(spec):
        return _planning(partial(_configured, planner_type, ration=ration), assignments, settings)


def make_planner(spec: str, settings: Settings) -> "Planner[Any]":
    """The planner that a text names, where a ready policy will not do."""
    from mmdp_gym.experiments.entrants import PlanningWithOwnSpending

    entrant = make_entrant(spec, settings)
    if isinstance(entrant, PlanningWithOwnSpending):
        raise InputError(f"{spec}: own spending cannot be set for this planner alone")
    planner = entrant.planner
    if planner is None:
        raise InputError(f"{spec} is a ready policy, but a planner is needed here")
    return planner


def _planning(
    build: "Callable[[dict[str, Any], Settings], Planner[object]]", assignments: str, settings: Settings
) -> "Entrant":
    """Any planner takes `own_spending`, which changes the problem that it is given."""
    from mmdp_gym.experiments.entrants import Planning, PlanningWithOwnSpending

    given = _parsed(assignments)
    own_spending = given.pop("own_spending", settings.own_spending)
    if not isinstance(own_spending, bool):
        raise InputError(f"own_spending must be true or false, not {own_spending!r}")
    planner = build(given, settings)
    return PlanningWithOwnSpending(planner) if own_spending else Planning(planner)


def _parsed(assignments: str) -> dict[str, Any]:
    return parse_assignments(assignments.split(":") if assignments else ())


def _calibrator(given: dict[str, Any], settings: Settings) -> "Planner[object]":
    from mmdp_gym.planners.calibration.planner import Calibrator

    arguments = {"days": None, "confidence": None, "planner": None} | given
    if "planner" in given:
        name = one_of("planner to calibrate", given["planner"], _CALIBRATED_PLANNERS)
        arguments["planner"] = make_planner(name, Settings(seed=settings.seed))
    return _configured(Calibrator, arguments, settings, ration=None)


def _configured(
    planner_type: "type[Planner[object]]", given: dict[str, Any], settings: Settings, ration: float | None
) -> "Planner[object]":
    accepted = inspect.signature(planner_type).parameters
    default_limit = ration if ration is not None and planner_type.anytime else planner_type.suggested_time_limit
    offered = [("time_limit", default_limit), *asdict(settings).items()]
    arguments = {key: value for key, value in offered if key in accepted and value is not None}
    for key, value in given.items():
        arguments[one_of("setting", key, accepted)] = value
    if "inner" in arguments and planner_type.__module__.startswith("mmdp_gym."):
        arguments["inner"] = make_planner(one_of("inner planner", arguments["inner"], _INNER_PLANNERS), Settings())
    try:
        return planner_type(**arguments)
    except MMDPGymError:
        raise
    except (TypeError, ValueError) as error:  # a user's class lacks a setting, or refuses one
        raise InputError(str(error)) from error


def is_plan_file(spec: str, folder: str = "") -> bool:
    """Whether an entry in a list of planners means a saved plan. A built-in name wins over a file of that name."""
    from mmdp_gym.planners.registry import NAMES

    name = spec.partition(":")[0].strip().lower()
    if name in (*NAMES, CALIBRATE) or name.endswith(".py") or _is_model_file(spec, folder):
        return False
    return os.path.isfile(os.path.join(folder, spec)) or (spec.endswith(".plan") and not split_reference(spec))


def _is_model_file(spec: str, folder: str) -> bool:
    """Saved plans are ZIP files too, so the content decides."""
    try:
        with zipfile.ZipFile(os.path.join(folder, spec)) as archive:
            return "policy.pth" in archive.namelist()
    except (OSError, ValueError, zipfile.BadZipFile):
        return spec.endswith(".zip")


def _ready_made(spec: str, folder: str) -> "Entrant | None":
    """A saved plan or model, or an object in the user's code; None if the text names a class."""
    from mmdp_gym.experiments.entrants import NamedPolicy, Planning, SavedModel, SavedPlan
    from mmdp_gym.planners import Planner
    from mmdp_gym.rl.extra import require_extra

    path = os.path.join(folder, spec)
    if _is_model_file(spec, folder):
        with reading(path) as file:
            require_extra("a saved model")
            content = file.read()
            model = SavedModel(hashlib.sha256(content).hexdigest(), content)
            model.load()  # so that a bad file is refused before any long work
        return model
    if is_plan_file(spec, folder):
        return SavedPlan(file_digest(path), files.load_plan(path))
    reference = split_reference(spec)
    if not (reference and (found := find_object(reference[0], Path(folder)))):
        return None
    if reference[1]:
        raise InputError(f"{reference[0]} is no class, so it takes no settings")
    named = found.load()
    return Planning(named) if isinstance(named, Planner) else NamedPolicy(found)
