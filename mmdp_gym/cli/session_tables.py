"""A table of charging sessions on the command line: its messages, and its account."""

import re
import warnings
from dataclasses import asdict
from typing import TYPE_CHECKING

from mmdp_gym.cli import terminal
from mmdp_gym.errors import InputError
from mmdp_gym.labels import printable
from mmdp_gym.model.problem import Problem

if TYPE_CHECKING:
    from mmdp_gym.envs.sessions.account import Account
    from mmdp_gym.envs.sessions.fitting import SessionFit
    from mmdp_gym.experiments.session_source import SessionSource

PARAMETERS_HELP = (
    "limit=KW charger_kw=KW charger_kw.STATION=KW ports=1 ports.STATION=N start=00:00 end=00:00 step_minutes=30 "
    "zone=NAME columns.ROLE=TITLE,TITLE skip_invalid=false worksheet=NAME held_out=0.5 seed=0 first_days=N"
)

_AS_OPTIONS = {
    r"columns=, as in columns=\{'(\w+)': 'TITLE'\}": r"--set, as in --set columns.\1=TITLE",
    r"\bcolumns=": "--set columns.ROLE=TITLE,TITLE",
    r"\b(skip_invalid|ports|zone)=": r"--set \1=",
}


def fitted(source: "SessionSource", **defaults: object) -> "SessionFit":
    """The table's fit. Its warnings are told, and they and its errors name the options in place of the arguments."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = source.fit(**defaults)
        except InputError as error:
            raise InputError(_with_options(str(error))) from error
    for warning in caught:
        terminal.tell(f"warning: {source.path}: {_with_options(str(warning.message))}")
    return fit


def check_same_states(planned: Problem, problem: Problem, path: str) -> None:
    """The stations and the classes of departure follow from the table, so equal shapes may mean other things."""
    for ours, theirs in zip(planned.agents, problem.agents, strict=False):
        if (ours.name, ours.state_names) != (theirs.name, theirs.state_names):
            raise InputError(
                f"{path} gives other stations or states than the plan has, first at {theirs.name!r}; give the table "
                "and the --set options that it was made from. With --set first_days=N, the table may have grown since"
            )


def account_summary(account: "Account") -> dict[str, object]:
    """Plain values for JSON."""
    shares = {"total": account.total._asdict(), "kept": account.kept._asdict()}
    left_out = [{"cause": cause, **share._asdict()} for cause, share in account.left_out.items()]
    return asdict(account) | shares | {"left_out": left_out}


def print_account(account: "Account") -> None:
    for line in _with_options(str(account)).split("\n"):
        terminal.print_line(printable(line))


def _with_options(message: str) -> str:
    for argument, option in _AS_OPTIONS.items():
        message = re.sub(argument, option, message)
    return message
