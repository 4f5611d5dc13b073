"""Planners by name. A name may carry settings of its own, as in `dynamic:inner=cmdp:alpha=0.005`."""

import inspect
from dataclasses import asdict, dataclass
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

from mmdp_gym.checks import number, one_of, whole_number
from mmdp_gym.experiments.assignments import parse_assignments
from mmdp_gym.files.source import within

if TYPE_CHECKING:
    from mmdp_gym.planners.base import Planner


class Entry(NamedTuple):
    module: str
    class_name: str
    description: str
    keeps_limits: bool = True
    time_limit: float | None = None
    """The default for a search that would otherwise run for hours."""


PLANNERS = {
    "cmdp": Entry("planners", "CMDP", "Limits hold in expectation; one linear program"),
    "cg": Entry("planners", "ColumnGeneration", "Limits hold in expectation; the same optimum, much faster"),
    "hoeffding": Entry("planners", "Hoeffding", "Risk within alpha, by Hoeffding's inequality"),
    "dynamic": Entry("planners", "Dynamic", "Risk within alpha, by relaxing Hoeffding's limits"),
    "direct": Entry("planners", "Direct", "Risk within alpha, inside the optimisation"),
    "milp": Entry("planners", "MILP", "No violation ever; the best preallocation", time_limit=60),
    "ldd-gaps": Entry("planners", "LDDGAPS", "No violation ever; preallocation by prices", time_limit=60),
    "unconstrained": Entry("planners", "Unconstrained", "Ignores the limits; the most that can be earned", False),
    "random": Entry("planners", "Random", "Ignores the limits; uniform among allowed actions", False),
    "ppo": Entry("rl", "PPO", "Learns, and ignores the limits (rl extra)", False),
    "ppo-lagrangian": Entry("rl", "PPOLagrangian", "Learns, with a price on each limit (rl extra)", False),
}
_INNER_PLANNERS = ("cg", "cmdp")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What the planners of a comparison share. Each takes the settings that it has; None leaves its default."""

    alpha: float = 0.05
    joint: bool = False
    seed: int = 0
    time_limit: float | None = None
    steps: int | None = None

    def __post_init__(self) -> None:
        number("alpha", self.alpha, 0, 1, strict=True)
        whole_number("seed", self.seed, least=0)
        if self.time_limit is not None:
            number("the time limit", self.time_limit, 0)
        if self.steps is not None:
            whole_number("steps", self.steps)


def make_planner(spec: str, settings: Settings) -> "Planner":
    name, *assignments = spec.split(":")
    entry = PLANNERS[one_of("planner", name.strip().lower(), PLANNERS)]
    planner_type: type[Planner] = getattr(import_module(f"mmdp_gym.{entry.module}"), entry.class_name)
    accepted = inspect.signature(planner_type).parameters
    shared = {key: value for key, value in asdict(settings).items() if key in accepted and value is not None}
    with within(spec):
        own = {one_of("setting", key, accepted): value for key, value in parse_assignments(assignments).items()}
        if "inner" in own:
            own["inner"] = make_planner(one_of("inner planner", own["inner"], _INNER_PLANNERS), Settings())
        return planner_type(**{"time_limit": entry.time_limit, **shared, **own})
