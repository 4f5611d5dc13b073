"""Made-up tables of charging sessions."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd

import mmdp_gym
from mmdp_gym.envs import fit_sessions
from mmdp_gym.plans.policies import Policies

HEAD = "station,arrival,departure,kwh"
HOURS = {"charger_kw": 5, "step_minutes": 60}


def table(*rows):
    """Rows of a station, an arrival, a departure, kWh and perhaps a stated departure, in hours from a midnight."""

    def moment(hours=None):
        return None if hours is None else datetime(2026, 3, 2) + timedelta(hours=float(hours))

    rows = [(station, moment(came), moment(left), kwh, moment(*said)) for station, came, left, kwh, *said in rows]
    return pd.DataFrame(rows, columns=[*HEAD.split(","), "stated_departure"])


def workdays(days, stations=6, seed=0):
    """Stations are busy on the same days."""
    rng, rows = np.random.default_rng(seed), []
    for day, busy in enumerate(rng.uniform(0.3, 1, days)):
        for station in np.flatnonzero(rng.random(stations) < busy):
            came, stay = 24 * day + rng.integers(7, 10), rng.integers(4, 8)
            rows.append((f"S{station}", came, came + stay, 5 * int(rng.integers(1, 4)), came + stay))
    return table(*rows)


def daily(head, *rows):
    """CSV with the same rows on four days of July. In a row, `{d}` is the date and `{e}` the next."""
    days = [datetime(2026, 7, 13).date() + timedelta(day) for day in range(4)]
    return "\n".join([head, *(row.format(d=day, e=day + timedelta(1)) for day in days for row in rows)])


def charging_when(problem, wants_power):
    """Policies from a `(steps, states)` table, or anything that broadcasts to it."""
    tables = [np.broadcast_to(wants_power, (problem.horizon, agent.n_states)).astype(int) for agent in problem.agents]
    return Policies.from_tables(problem, range(problem.n_agents), tables)


def plan_of(policies):
    return mmdp_gym.Plan(policies, "by hand", mmdp_gym.Status.CONVERGED)


def at_once(day):
    """The policies under which every car charges whenever it can."""
    return charging_when(day, True)


def delivered(source, **options):
    """The mean kWh of the days after the first, if every car charges whenever it can."""
    _, days = fit_sessions(source, **{"limit": 1000, "charger_kw": 7, "first_days": 1} | options)
    return round(np.mean([at_once(day).expected_value for day in days]), 9)
