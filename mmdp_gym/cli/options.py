"""The options that several commands share, and the checks that come before any long work."""

import os
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mmdp_gym import files
from mmdp_gym.checks import MAX_AGENTS, MAX_EPISODES, MAX_STEPS, whole_number
from mmdp_gym.errors import InputError
from mmdp_gym.experiments.assignments import parse_assignments
from mmdp_gym.experiments.plots.suffixes import plot_format
from mmdp_gym.experiments.specs import Settings
from mmdp_gym.plans.days import Days

if TYPE_CHECKING:
    from mmdp_gym.experiments import sources

PLANNERS_HELP = (
    "Comma-separated: names from `mmdp-gym list`, your own planner or function as FILE.py:NAME, saved plans "
    "and saved Stable-Baselines3 models. A planner may carry settings: dynamic:inner=cmdp."
)

Source = Annotated[
    str,
    typer.Argument(
        metavar="SOURCE",
        help="A domain or an instance (see `mmdp-gym list`), your own as FILE.py:Class, a problem file, or a table of "
        "charging sessions.",
    ),
]
PlanFile = Annotated[str, typer.Argument(metavar="FILE", help="A plan that `mmdp-gym plan` saved.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="A parameter of the domain or the table of sessions; see `mmdp-gym list`. Repeatable.",
    ),
]
Alpha = Annotated[
    float | None, typer.Option(metavar="A", help="The accepted probability of violating each limit.  [default: 0.05]")
]
Episodes = Annotated[
    int | None,
    typer.Option(
        metavar="M",
        help="How many rollouts.  [default: 100 to 20,000, by problem size]",
        callback=lambda value: check_count("--episodes", value, MAX_EPISODES),
    ),
]
Seed = Annotated[int, typer.Option("--seed", metavar="S", help="Seeds rollouts and training, not the instance.")]
Steps = Annotated[
    int | None, typer.Option("--steps", metavar="N", help="The training budget of the learners, in agent steps.")
]
DayFiles = Annotated[
    list[str] | None,
    typer.Option("--days", metavar="PATH", help="A problem file that is one day, or a folder of them. Repeatable."),
]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster of this scheduler.")
]
Details = Annotated[
    bool, typer.Option("--details", help="Also show statuses, proven gaps, measured figures and times.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else, on standard output.")]
Plot = Annotated[str | None, typer.Option("--plot", metavar="FILE", help="Also draw a plot: PNG, SVG, PDF or JPEG.")]


@dataclass(frozen=True)
class DomainParameters:
    agents: Annotated[int | None, typer.Option(metavar="N", help="The domain's number of agents.")] = None
    horizon: Annotated[int | None, typer.Option(metavar="H", help="The domain's number of steps.")] = None
    assignments: Assignments = None

    def find(self, source: str) -> "sources.Source":
        """The domain or the file that SOURCE and these options name: checked, but not yet built or read."""
        from mmdp_gym.experiments.sources import find_source

        parameters = parse_assignments(self.assignments or ())
        sizes = ("--agents", "n_agents", self.agents, MAX_AGENTS), ("--horizon", "horizon", self.horizon, MAX_STEPS)
        for option, key, value, most in sizes:
            if value is not None and key in parameters:
                raise InputError(f"give {option} or --set {key}, not both")
            if value is not None:
                parameters[key] = whole_number(option, value, most=most)
            elif key in parameters:
                whole_number(f"--set {key}", parameters[key], most=most)
        try:
            return find_source(source, parameters)
        except InputError as error:  # a domain knows its parameters, but not the options that set them
            message = str(error)
            for option, key, value, _ in sizes:
                message = message.replace(f"{key}={value}", f"{option} {value}")
            raise InputError(message) from error


@dataclass(frozen=True)
class PlannerSettings:
    joint: Annotated[
        bool, typer.Option("--joint", help="Let alpha bound the chance of any violation in an episode.")
    ] = False
    seed: Seed = Settings.seed
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="For each planner, which then gives its best plan so far.")
    ] = None
    steps: Steps = None
    own_spending: Annotated[
        bool, typer.Option("--own-spending", help="Let each agent's policy see what it has spent of the budgets.")
    ] = False

    def on(self, source: str, alpha: float | None) -> Settings:
        """Without an `alpha`, an instance of the benchmark brings its own, and its `--joint`."""
        from mmdp_gym.envs.instances import INSTANCES

        settings = Settings(alpha=Settings.alpha if alpha is None else alpha, **vars(self))
        if alpha is not None or source not in INSTANCES:
            return settings
        return replace(settings, alpha=INSTANCES[source].alpha, joint=INSTANCES[source].joint or self.joint)


def days_from(paths: Sequence[str] | None) -> Days | None:
    """The days that `--days` names, in order. A folder gives its files by name, without the hidden ones."""
    from mmdp_gym.experiments.session_source import opening_as_problem

    if not paths:
        return None
    problems = []
    for file in day_files(paths):
        with opening_as_problem(file, "a table of charging sessions brings its own days, as SOURCE or after --on"):
            problems.append(files.load_problem(file))
    # A single file holds the days as its scenarios.
    return Days(problems[0] if len(problems) == 1 else problems)


def day_files(paths: Sequence[str] | None) -> list[str]:
    """The files that `--days` names."""
    found = []
    for path in paths or ():
        inside = sorted(str(file) for file in Path(path).glob("[!.]*") if file.is_file())
        if os.path.isdir(path) and not inside:
            raise InputError(f"--days {path}: the folder holds no files")
        found += inside if os.path.isdir(path) else [path]
    return found


def check_count(option: str, value: int | None, most: int | None = None) -> int | None:
    """An option that counts something is positive, if it is given."""
    return None if value is None else whole_number(option, value, most=most)


def listed(option: str, text: str) -> list[str]:
    """The distinct items of a comma-separated option."""
    if not (items := [item.strip() for item in text.split(",") if item.strip()]):
        raise InputError(f"{option} is empty")
    return list(dict.fromkeys(items))


def check_outputs(*outputs: str | Path | None, plot: str | None = None, inputs: Iterable[str | None] = ()) -> None:
    """Each file can be written, and would overwrite neither an input nor another output."""
    if plot is not None:
        plot_format(plot)
    taken = {os.path.realpath(path) for path in inputs if path and os.path.isfile(path)}
    for path in (path for path in (*outputs, plot) if path is not None):
        target = os.path.realpath(path)
        if reason := "this command already reads or writes that file" if target in taken else _obstacle(path):
            raise InputError(f"cannot write {path or repr(path)}: {reason}")
        taken.add(target)


def _obstacle(path: str | Path) -> str | None:
    if os.path.isdir(path) or not os.path.basename(path):
        return "expected the name of a file, not of a folder"
    try:
        if Path(path).exists() and not os.access(path, os.W_OK):
            return "the file is read-only"
        if os.path.isfile(path) or not os.path.exists(path):  # files are replaced whole, from a draft beside them
            tempfile.TemporaryFile(dir=os.path.dirname(os.path.realpath(path))).close()
    except OSError as error:
        return "its folder does not exist" if isinstance(error, FileNotFoundError) else error.strerror
    return None
