"""`fit_sessions`: from a table to a model, recorded days and an account."""

import os
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from datetime import time, tzinfo

import numpy as np
from numpy.typing import ArrayLike

from mmdp_gym.arrays import Ints
from mmdp_gym.checks import float_array, number, whole_number
from mmdp_gym.envs.sessions.account import Account, account_of, warnings_of
from mmdp_gym.envs.sessions.model import fitted_problem
from mmdp_gym.envs.sessions.ports import ByStation, assign_ports, refuse_faults
from mmdp_gym.envs.sessions.recording import recorded_days
from mmdp_gym.envs.sessions.states import States
from mmdp_gym.envs.sessions.stays import cut_into_stays
from mmdp_gym.envs.sessions.window import Window
from mmdp_gym.errors import InputError
from mmdp_gym.files.sheets.sessions import SessionColumns, read_session_table
from mmdp_gym.files.source import within
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Instantaneous, Uncertain

_RESOURCE = "power"
_HELD_OUT = 0.5


class SessionFit(tuple[Problem, list[Problem]]):
    """The pair `(problem, days)`, which also has the `account` of its table."""

    account: Account

    def __new__(cls, problem: Problem, days: list[Problem], account: Account) -> "SessionFit":
        fit = super().__new__(cls, (problem, days))
        fit.account = account
        return fit

    def __reduce__(self) -> tuple[type, tuple[Problem, list[Problem], Account]]:
        return SessionFit, (*self, self.account)


def fit_sessions(
    sessions: object,
    *,
    limit: ArrayLike | Instantaneous | Uncertain,
    charger_kw: ByStation[float],
    start: str | time = "00:00",
    end: str | time = "00:00",
    step_minutes: float = 30,
    held_out: float | None = None,
    first_days: int | None = None,
    seed: int | None = 0,
    columns: SessionColumns | None = None,
    zone: str | tzinfo | None = None,
    ports: ByStation[int] = 1,
    skip_invalid: bool = False,
    worksheet: str | None = None,
) -> SessionFit:
    """Fit a car park to some days of a table of charging sessions, and record the other days to judge plans on.

    The reward is the energy delivered, in kWh. A car can charge in each step at whose start it is plugged in, until it
    has what the table says or leaves. Days without any car are left out, and so are those more than three days after
    the latest arrival, so that gaps in the records do not pass for quiet days.

    ```python
    fit = fit_sessions("sessions.csv", limit=120, charger_kw=6.6, start="05:00", end="21:00")
    print(fit.account)
    problem, days = fit
    plan = mmdp_gym.calibrate(problem, days)
    ```

    Args:
        sessions: a file or a data frame with a row for each session: the station, the arrival, the departure, the
            energy and, if the driver stated one, the expected departure.
        limit: the kW that all stations share: one number, one for each step, or a row of those for each scenario. An
            `Instantaneous` or an `Uncertain` does too.
        charger_kw: the power of a port while it charges: one number, or a dict by station, in which "*" stands for
            all others.
        start: the time of day at which an episode starts, such as "18:00" or "6pm".
        end: when it ends; on the next day, unless that is later than `start`.
        step_minutes: the length of a step.
        held_out: the share of the days that are recorded, and play no part in the fit; half by default.
        first_days: fit on so many days from the start of the table, in place of a random share, and record the rest.
        seed: of the random choice of days.
        columns: the titles for the roles `station`, `arrival`, `departure`, `kwh` and `stated_departure`, where they
            are not the usual ones. A role may take a list: a post and its socket, a date and a time, or energies to
            add up.
        zone: the site's time zone, such as "Europe/Berlin". Times in UTC or with an offset are moved to it, and other
            times are taken to be in it.
        ports: how many cars a station charges at once, where no column tells its ports apart: one number, or a dict
            by station. Each port is an agent, and a car takes the first that is free.
        skip_invalid: leave out open, repeated and impossible sessions, and trim overlaps of up to five minutes. Of two
            that overlap for longer, the one that ends later goes. An energy is impossible at over ten times what the
            port can deliver during the stay. Below that, it may be a rapid charger's, and the car counts as one that
            needs more than it can get.
        worksheet: which one of a workbook to read, if several hold sessions.

    Returns:
        The fitted problem, and a list with a problem for each recorded day, oldest first, each with its `date`. The
        pair also has an `account` of the columns that were read, and of the rows and kWh that were kept or left out.

    Raises:
        InputError: if the table is ambiguous, or has invalid sessions that may not be skipped. It counts them all.

    Warns:
        UserWarning: if more than 3% of the energy is left out or unknown, more than 3% of a station's energy is beyond
            its power, more than a tenth of the cars stay into another episode, or the zone had no effect.
    """
    if not isinstance(skip_invalid, bool | np.bool_):
        raise InputError(f"skip_invalid must be true or false, not {skip_invalid!r}")
    window = Window.of(start, end, step_minutes, zone)
    resource = _resource(limit)
    choose_fitted = _choice_of_days(held_out, first_days, seed)
    table = read_session_table(sessions, columns=columns, zone=window.zone, worksheet=worksheet)
    with within(sessions) if isinstance(sessions, str | os.PathLike) else nullcontext():
        car_park = assign_ports(table, charger_kw, ports)
        refuse_faults(table, car_park, skip_invalid=skip_invalid)
        stays, reach = cut_into_stays(table, car_park, window)
        days = np.unique(stays.day)
        fitted_days = choose_fitted(days)

    fitted_stays = stays.take(np.isin(stays.day, fitted_days))
    states = States(window, fitted_stays)
    problem = fitted_problem(fitted_stays, car_park, states, resource)
    recorded = recorded_days(problem, stays, states, car_park.kw, np.setdiff1d(days, fitted_days))
    account = account_of(table, car_park, stays, reach, window, len(fitted_days))
    for note in warnings_of(account, table, car_park, reach, window):
        warnings.warn(note, stacklevel=2)
    return SessionFit(problem, recorded, account)


def _resource(limit: ArrayLike | Instantaneous | Uncertain) -> Instantaneous | Uncertain:
    if isinstance(limit, Instantaneous | Uncertain):
        return limit
    has_scenarios = float_array("limit", limit).ndim == 2
    return Uncertain(_RESOURCE, limit) if has_scenarios else Instantaneous(_RESOURCE, limit)


def _choice_of_days(held_out: float | None, first_days: int | None, seed: int | None) -> Callable[[Ints], Ints]:
    """A function from all days, in order, to those to fit on."""
    if held_out is not None and first_days is not None:
        raise InputError("give held_out or first_days, not both")
    share = _HELD_OUT if held_out is None else number("held_out", held_out, 0, 1)
    count = None if first_days is None else whole_number("first_days", first_days)
    rng = np.random.default_rng(None if seed is None else whole_number("seed", seed, least=0))

    def choose(days: Ints) -> Ints:
        if count is None:
            return rng.permutation(days)[min(round(share * len(days)), len(days) - 1) :]
        if count > len(days):
            raise InputError(f"first_days is {count}, but only {len(days)} days have a car")
        return days[:count]

    return choose
