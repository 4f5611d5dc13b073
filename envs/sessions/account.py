"""The account of a table of sessions: what was read, and where each row and each kWh went."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mmdp_gym.envs.sessions.ports import Ports
from mmdp_gym.envs.sessions.stays import Reach, Stays
from mmdp_gym.envs.sessions.window import Window
from mmdp_gym.files.sheets.session_faults import Cause
from mmdp_gym.files.sheets.sessions import SessionTable
from mmdp_gym.files.source import shown
from mmdp_gym.labels import counted

_BEYOND_POWER = "more than the station's power delivers during the stay"
_OUTSIDE_HOURS = "outside the hours from start to end"
_BETWEEN_STEPS = "before the first step at which the car is plugged in"

_MAX_SHARE_LEFT_OUT = 0.03
_MAX_SHARE_STAYING_ON = 0.1
# Of the energy that is left out, or that is kept if that is less. A warning passes over smaller causes.
_MINOR_SHARE = 0.05
_ROUNDING_KWH = 1e-9


class Share(NamedTuple):
    """Some of a table's sessions, and some of its energy.

    Attributes:
        rows: the number of sessions. One that loses only a part of its energy counts as kept.
        kwh: their energy, with such parts.
    """

    rows: int
    kwh: float


@dataclass(frozen=True)
class Account:
    """What `fit_sessions` read. The shares that were kept and left out add up to the table's. Print it to see it all.

    Attributes:
        columns: for each role, the titles of the columns that were read.
        energy_unit: of the table.
        zone: by whose clocks the episodes start; None for the table's own.
        times: how the times were read, in words.
        total: the table's sessions and energy. Energy that is no number counts as 0.
        kept: those that the days hold: what all of them deliver if every car charges whenever it can.
        left_out: the rest, by cause.
        remarks: the number of rows that are no sessions, such as totals.
        trimmed: the number of sessions whose departure was moved to the next car's arrival.
        staying_on: the number of sessions that go on into another episode, where they count on the safe side.
        fitted_days: how many days the model is made from.
        recorded_days: how many other days there are.
    """

    columns: Mapping[str, tuple[str, ...]]
    energy_unit: str
    zone: str | None
    times: str
    total: Share
    kept: Share
    left_out: Mapping[str, Share]
    remarks: int
    trimmed: int
    staying_on: int
    fitted_days: int
    recorded_days: int

    def __str__(self) -> str:
        facts = {role.replace("_", " "): ", ".join(map(repr, titles)) for role, titles in self.columns.items()}
        facts["kwh"] += f", in {self.energy_unit}"
        facts["times"] = self.times
        facts["days"] = f"{self.fitted_days:,} to fit on, and {self.recorded_days:,} recorded"
        counts = {"other rows": self.remarks, "trimmed": self.trimmed, "staying on": self.staying_on}
        facts |= {name: f"{count:,}" for name, count in counts.items() if count}
        width = max(map(len, facts))
        lines = [f"{name:{width}}  {fact}" for name, fact in facts.items()]

        lines += ["", f"{'rows':>9}  {'kWh':>12}"]
        shares = {"in the table": self.total, "kept": self.kept}
        shares |= {f"left out: {cause}": share for cause, share in self.left_out.items()}
        lines += [f"{share.rows:9,}  {share.kwh:12,.1f}  {name}" for name, share in shares.items()]
        return "\n".join(lines)


def account_of(
    table: SessionTable, ports: Ports, stays: Stays, reach: Reach, window: Window, fitted_days: int
) -> Account:
    is_valid = ports.of_session >= 0
    is_kept = np.zeros(len(is_valid), np.bool_)
    is_kept[stays.session] = True

    invalid = defaultdict(list)
    for index, fault in sorted(ports.faults.items()):
        invalid[fault.cause].append(index)
    n_trimmed = len(invalid.pop(Cause.BRIEF_OVERLAP, []))
    left_out = {
        f"sessions with {cause.value}": Share(len(rows), float(table.kwh[rows].sum()))
        for cause, rows in invalid.items()
    }
    without_steps = is_valid & ~is_kept
    for cause, rows, kwh in (
        (_BEYOND_POWER, [], table.kwh - reach.while_plugged_in),
        (_OUTSIDE_HOURS, without_steps & ~reach.meets_episode, reach.while_plugged_in - reach.within_episodes),
        (_BETWEEN_STEPS, without_steps & reach.meets_episode, reach.within_episodes - reach.within_steps),
    ):
        share = Share(int(np.count_nonzero(rows)), float(kwh[is_valid].sum()))
        if share.rows or share.kwh > _ROUNDING_KWH:
            left_out[cause] = share

    return Account(
        columns=table.titles,
        energy_unit=table.energy_unit,
        zone=None if window.zone is None else str(window.zone),
        times=table.times.reading,
        total=Share(len(table.rows), float(table.kwh.sum())),
        kept=Share(int(is_kept.sum()), float(reach.within_steps[is_valid].sum())),
        left_out=left_out,
        remarks=table.n_remarks,
        trimmed=n_trimmed,
        staying_on=len(np.unique(stays.session[stays.stays_on])),
        fitted_days=fitted_days,
        recorded_days=len(np.unique(stays.day)) - fitted_days,
    )


def warnings_of(account: Account, table: SessionTable, ports: Ports, reach: Reach, window: Window) -> list[str]:
    """What a user who never looks at the account must still hear."""
    notes = []
    lost = {cause: share.kwh for cause, share in account.left_out.items() if share.kwh > 0}
    kwh_lost = sum(lost.values())
    if kwh_lost > _MAX_SHARE_LEFT_OUT * (whole := kwh_lost + account.kept.kwh):
        n_days = account.fitted_days + account.recorded_days
        remedies = {
            _OUTSIDE_HOURS: f" (the times are {table.times.reading})",
            _BETWEEN_STEPS: " (lower step_minutes)",
            f"sessions with {Cause.OVERLAP.value}": " (if a station charges several cars at once, give ports=)",
        }
        causes = [
            f"{round(lost[cause] / n_days, 2):,.12g} kWh a day, {cause}{remedies.get(cause, '')}"
            for cause in sorted(lost, key=lost.__getitem__, reverse=True)
            if lost[cause] >= _MINOR_SHARE * min(kwh_lost, account.kept.kwh)
        ]
        notes.append(f"{kwh_lost / whole:.0%} of the table's energy is left out: {'; '.join(causes)}")
    if stronger := _stronger_stations(table, ports, reach):
        notes.append(
            f"{counted(len(stronger), 'station')} delivered more energy than charger_kw allows, most at "
            f"{shown(stronger[0])}; a plan's evidence counts only charger_kw, so give each station its true power"
        )
    if table.n_without_energy > _MAX_SHARE_LEFT_OUT * account.total.rows:
        share = table.n_without_energy / account.total.rows
        notes.append(f"{share:.0%} of the sessions are left out, and the table does not say how much energy they took")
    if account.staying_on > _MAX_SHARE_STAYING_ON * account.kept.rows:
        notes.append(
            f"{account.staying_on / account.kept.rows:.0%} of the cars are still plugged in when the next episode "
            f"starts at {window.clock(0)}, and count from then on as cars that never get full; choose a start at which "
            "the car park is nearly empty"
        )
    if table.times.is_zone_idle:
        notes.append(
            f"the zone {account.zone} had no effect: the times have no UTC offset, so they are taken to be local; "
            "if they are in UTC, say so in their titles"
        )
    return notes


def _stronger_stations(table: SessionTable, ports: Ports, reach: Reach) -> list[str]:
    """Those with much of their own energy beyond their power, the most first. One is enough to overload a car park."""
    beyond_power: defaultdict[str, float] = defaultdict(float)
    delivered: defaultdict[str, float] = defaultdict(float)
    for index, station in enumerate(table.station):
        if ports.of_session[index] >= 0:
            beyond_power[station] += table.kwh[index] - reach.while_plugged_in[index]
            delivered[station] += table.kwh[index]
        elif ports.faults[index].cause is Cause.IMPOSSIBLE_ENERGY:
            beyond_power[station] += table.kwh[index]
            delivered[station] += table.kwh[index]
    stronger = [station for station, kwh in beyond_power.items() if kwh > _MAX_SHARE_LEFT_OUT * delivered[station]]
    return sorted(stronger, key=beyond_power.__getitem__, reverse=True)
