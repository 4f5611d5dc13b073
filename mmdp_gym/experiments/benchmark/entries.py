"""What the user entered under one label, as the entrant of one run."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path

from mmdp_gym.errors import InputError, NotApplicableError
from mmdp_gym.experiments.entrants import Entrant, Given, Planning
from mmdp_gym.experiments.specs import CALIBRATE, Settings, make_entrant
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.base import Planner
from mmdp_gym.planners.calibration import calibrate
from mmdp_gym.rl.adapters.players import Player

RATION_SECONDS = 10.0
"""What an anytime planner gets on each instance, unless it is given a time limit."""


@dataclass(frozen=True)
class Absent(Entrant):
    """Stands where a dict of entrants by instance and seed has none."""

    reason: str

    def player_for(self, problem: Problem) -> Player:
        raise NotApplicableError(self.reason)


def entry_for(given: object, instance: str, seed: int) -> object:
    """What applies to one run: of a dict by instance or seed its value, and of a text with placeholders its text."""
    if isinstance(given, Mapping):
        for key in ((instance, seed), instance, seed):
            if key in given:
                return entry_for(given[key], instance, seed)
        return Absent(f"nothing was given for {instance} with seed {seed}")
    if isinstance(given, str | Path):
        return str(given).replace("{instance}", instance).replace("{seed}", str(seed))
    return CALIBRATE if given is calibrate else given


def entrant_for(entry: object, settings: Settings) -> Entrant:
    """The entrant of a run with these settings."""
    if isinstance(entry, str):
        return make_entrant(entry, settings, ration=RATION_SECONDS)
    if isinstance(entry, Absent):
        return entry
    if isinstance(entry, type):
        raise InputError(f"{entry.__name__} is a class; give an instance, as in {entry.__name__}()")
    if not isinstance(entry, Planner):
        return Given(entry)
    limits = entry.time_limit, settings.time_limit, RATION_SECONDS if entry.anytime else None
    time_limit = next((limit for limit in limits if limit is not None), None)
    return Planning(entry).with_settings(asdict(settings) | {"time_limit": time_limit})
