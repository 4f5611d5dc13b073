"""The rows of each episode in a sheet: all of them, those from a given time, or one set for each scenario."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.checks import whole_number
from mmdp_gym.errors import InputError
from mmdp_gym.files.sheets import steps, summer_time
from mmdp_gym.files.sheets.column_roles import ColumnRoles, is_end
from mmdp_gym.files.sheets.moments import DAY, HOUR, parse_moment
from mmdp_gym.files.sheets.numerals import is_figure
from mmdp_gym.files.sheets.sheet import Row, Sheet, changes, plain
from mmdp_gym.files.sheets.time_columns import read_timeline
from mmdp_gym.files.sheets.time_search import find_time
from mmdp_gym.files.sheets.timeline import Continuity, Timeline, length_text, usual_step
from mmdp_gym.files.sizes import check_size
from mmdp_gym.files.source import shown, within
from mmdp_gym.labels import counted
from mmdp_gym.model.problem import Problem

_PERIODS = {"day": 1.0 * DAY, "week": 7.0 * DAY}
_ROWS_FOR_SPACING = 8
_DAYS_SHOWN = 20


@dataclass(frozen=True)
class Cut:
    """Which rows of a long series to take: see `read_limits`."""

    start: str | None = None
    end: str | None = None
    every: int | str | None = None
    skip_incomplete: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.every, str):
            if self.every not in _PERIODS:
                raise InputError(f"every must be day, week or a number of rows, not {shown(self.every)}")
        elif self.every is not None:
            whole_number("every", self.every)

    @property
    def takes_all(self) -> bool:
        return self.start is None and self.end is None and self.every is None


class Episode(NamedTuple):
    name: str
    rows: list[Row]
    edges: Floats
    """Where each step starts and the last one ends, counted in rows."""
    fault: str = ""
    """Why it is incomplete."""
    values: Mapping[int, Floats] = {}
    """By column, once they are read: NaN for what is no number."""
    start: datetime | None = None
    """By the sheet's clocks, if it has dates."""


class EpisodeFinder:
    """Splits a sheet into episodes. It keeps the `skipped` lines with their reasons, and `notes` for the user."""

    def __init__(self, sheet: Sheet, roles: ColumnRoles, cut: Cut, problem: Problem, per_step: list[int]) -> None:
        self._header = sheet.header
        self._roles = roles
        self._cut = cut
        self._horizon = problem.horizon
        self._per_step = per_step
        self._step_length = problem.step_length.total_seconds() if problem.step_length else 0
        self.skipped = steps.notes_and_summaries(sheet.rows, roles, problem.horizon)
        self.rows = [row for row in sheet.rows if row.line not in self.skipped]
        self.notes: list[str] = []
        self.date_order = self._lengths = ""

    def episodes(self) -> list[Episode]:
        if not self.rows:
            raise InputError(self._miscount([]))
        if self._roles.scenario is None:
            return self._episodes_in(self.rows.copy())
        if self._cut.every is not None:
            self._header.refuse("this sheet has a scenario column, so it cannot also be cut with `every`")
        episodes = []
        for name, rows in self._scenarios(self._roles.scenario).items():
            with within(place := f"scenario {shown(name)}"):
                (episode,) = self._episodes_in(rows)
            episodes.append(episode._replace(name=name, fault=f"{place}: {episode.fault}" if episode.fault else ""))
        return episodes

    def _scenarios(self, column: int) -> dict[str, list[Row]]:
        """A name may be left out below its first row, as in merged cells. Its case counts if all are whole with it."""
        exact: dict[str, list[Row]] = {}
        alike: dict[str, list[Row]] = {}
        name = ""
        first_spelling = dict[str, str]()
        for row in self.rows:
            name = row.cell(column) or name or row.refuse("this row names no scenario")
            exact.setdefault(name, []).append(row)
            alike.setdefault(first_spelling.setdefault(plain(name), name), []).append(row)
        return exact if set(map(len, exact.values())) == {self._horizon} else alike

    def _episodes_in(self, rows: list[Row]) -> list[Episode]:
        cut = self._cut
        line = self._timeline(rows)
        starts = np.zeros(1, np.int64)
        lead = 0.0
        stop = len(line.rows)
        if cut.start is not None:
            line, starts, lead = self._find("start", cut.start, line)
        if cut.end is not None:
            stop = int(self._find("end", cut.end, line)[1][-1]) + 1
        first = int(starts[0])
        if not self._per_step and stop > first:
            return [Episode(line.label(first), line.rows[first:stop], np.zeros(1))]
        # A series may change its spacing outside the part that is read.
        part = slice(first, stop if cut.every else min(stop, first + max(self._horizon, _ROWS_FOR_SPACING)))
        spacing = usual_step(line.instants[part]) or usual_step(line.instants) or self._step_length or 1
        step, checks = self._step(line, spacing)
        if cut.every is None:
            placed = [(first, lead) if lead >= 0 else (first - 1, lead + line.wall[first] - line.wall[first - 1])]
        else:
            placed = self._periodic(checks, starts, lead, stop, step * self._horizon)
        check_size("limits in all scenarios", len(placed) * self._horizon * len(self._per_step))
        edges = step * np.arange(self._horizon + 1)
        episodes = [self._episode(checks, row, ((edges + late) / spacing).round(6), stop) for row, late in placed]
        if not any(episodes):
            raise InputError(self._miscount(line.rows[first:stop]))
        whole = {row: one for (row, _), one in zip(placed, episodes, strict=True) if one and not one.fault}
        if self._lengths or any(episode.edges[0] for episode in whole.values()):
            difference = self._lengths or "the steps do not start when the rows do"
            self.notes.append(f"{difference}, so each step has the lowest limit of the rows that it overlaps")
        strict = Continuity(line, spacing, allows_breaks=False)
        if breaks := [gap for row, one in whole.items() if (gap := strict.unevenness(row, row + len(one.rows)))]:
            self.notes.append(f"{breaks[0]}; each row is still read as one step")
        return list(filter(None, episodes))

    def _step(self, line: Timeline, spacing: float) -> tuple[float, Continuity]:
        """How long a step is on this timeline, and the checks. Steps of a known length allow no breaks."""
        step = self._step_length
        self._lengths = ""
        if not (step and (line.has_clock or (line.has_dates and spacing >= DAY))):
            if step and not self._cut.takes_all:
                self.notes.append(f"no times say how long a row lasts, so each is one step of {length_text(step)}")
            return spacing, Continuity(line, spacing)
        if math.isclose(step, spacing, rel_tol=0.1 if spacing > DAY else 1e-6):  # months differ in length
            step = spacing
        else:
            self._lengths = f"a row lasts {length_text(spacing)}, and a step {length_text(step)}"
        return step, Continuity(line, spacing, allows_breaks=False)

    def _timeline(self, rows: list[Row]) -> Timeline:
        header = self._header
        times = self._roles.times
        is_whole = self._cut.takes_all
        limits = self._roles.limits.values()
        while is_whole and len(rows) > self._horizon and not steps.has_figures(rows[-1], limits):
            self.skipped[rows.pop().line] = "no limits"  # times may run on past the last step
        if is_whole and (numbered := steps.by_step_number(header, rows, times)):
            rows = numbered
            if not self._step_length:  # the numbers overrule the times
                counts = np.arange(len(rows), dtype=np.float64)
                return Timeline(rows, times, counts, counts)
        line = read_timeline(header, rows, times, is_whole=is_whole)
        self.date_order = line.date_order
        if not is_whole:
            self._note_doubts(line)
        if line.has_clock and not line.has_offsets and 0 < usual_step(line.wall) <= HOUR:
            return self._with_summer_time(line)
        return line

    def _note_doubts(self, line: Timeline) -> None:
        understood = line.columns if line.has_days or is_figure(line.label(0)) else ()
        for column in set(self._roles.times) - set(understood):
            title = self._header.cell(column)
            cells = [row.cell(column) for row in line.rows[:100]]
            if title and not is_end(title) and changes(cells) and re.search(":" if line.has_clock else r"\d", cells[0]):
                used = [self._header.cell(at) for at in understood]
                instead = f"go by {shown(used)}" if any(used) else "do not go by it"
                self.notes.append(
                    f"column {shown(title)} looks like a time, but the rows {instead}; "
                    "write it as 2026-01-20 18:00, or choose it with --column time=TITLE (columns= in Python)"
                )
        clocks = line.wall % DAY
        midnights = clocks == 0 if self._cut.start is None else clocks[-1:] == 0
        if line.has_clock and clocks[0] == usual_step(line.wall) and midnights.any():
            self.notes.append(
                f"the rows start at {shown(line.label(0))} and not at midnight, so the first may be missing; "
                "if the times are those at which the rows end, put the word 'end' in their title"
            )

    def _with_summer_time(self, line: Timeline) -> Timeline:
        n_steps = self._horizon if self._cut.takes_all else None
        rows = line.rows
        if self._per_step and (line.has_dates or n_steps):
            line = summer_time.without_skipped_hour(
                line, lambda row: not steps.has_figures(row, self._per_step), n_steps
            )
        absent = {row.line for row in rows} - {row.line for row in line.rows} if len(line.rows) < len(rows) else ()
        self.skipped |= dict.fromkeys(absent, "the hour that clocks skip")
        if line.has_dates:
            return summer_time.in_likeliest_zone(line)
        if not self._cut.skip_incomplete:  # or else what may be a hole is left out as one
            line, changes = summer_time.with_likely_changes(line, is_whole=self._cut.takes_all)
            self.notes += [f"{line.follows(at)}, which is read as a change of the clocks" for at in changes]
        return line

    def _find(self, option: str, text: str, line: Timeline) -> tuple[Timeline, Ints, float]:
        if not self._roles.times:
            self._header.refuse(f"{option} is a time, but the sheet has no column of times")
        with within(option):
            # A time inside a row can only be met by steps of a known length.
            reach = max(usual_step(line.instants) if self._step_length else 0, 1)
            line, found, lead = find_time(line, text, self._roles.times, reach)
            is_twice = (np.diff(found) > 1) | ((np.diff(line.wall[found]) == 0) & (len(found) == 2))
            for index in np.flatnonzero(is_twice) if self._cut.every is None else ():
                one, other = line.rows[found[0]], line.rows[found[index + 1]]
                rows = f"{one.unit}s {one.line} and {other.line}"
                raise InputError(f"{rows} both have the time {shown(text)}; give its date or UTC offset too")
        if line.by_end and (moment := parse_moment(text)) and moment.clock is not None:
            row = shown(line.label(found[0]))
            self.notes.append(f"the sheet's times end their rows, so {option} {shown(text)} selects the row {row}")
        return line, found, lead

    def _periodic(
        self, checks: Continuity, starts: Ints, lead: float, stop: int, span: float
    ) -> list[tuple[int, float]]:
        """For each episode, the last row that starts no later than it does, and by how much earlier."""
        line = checks.line
        every = self._cut.every
        spacing = checks.spacing
        first = starts[0]
        if isinstance(every, str):
            if not line.has_days:
                raise InputError(f"every {every} needs a column of dates or clock times; give a number of rows instead")
            times = line.wall
            period = _PERIODS[every]
            due = line.wall[first] + lead
            if len(starts) > 1 and (np.diff(starts) > 1).all():
                # The same on each day: by most days' clocks, and from the first day even if that lacks the row.
                due = times.min() + (np.quantile(times[starts] % DAY, 0.5, method="lower") + lead - times.min()) % DAY
            elif self._cut.start is None:
                due -= (due - times.min()) // period * period
        else:
            # Missing rows count too, or all later episodes would start too late. Whole blocks may lie anywhere.
            is_gap = Continuity(line, spacing).is_odd & (checks.steps >= 0)
            is_gap &= bool((np.append(np.flatnonzero(is_gap) + 1, len(line.rows)) % (every or 1)).any())
            counts = np.where(is_gap, checks.steps / spacing, 1)
            times = spacing * np.append(0, np.where(counts < 1, counts, counts.round()).cumsum())
            period = (every or 1) * spacing
            due = times[first] + lead
        order = np.argsort(times, kind="stable")
        ranked = times[order]
        dues = np.arange(due, times[:stop].max() + spacing, period)
        after = ranked.searchsorted(dues + spacing * 1e-9, "right")
        before = ranked[after - 1]
        later = np.append(ranked, np.inf)[after]
        is_absent = (dues >= before + spacing) & (dues + span <= later) & (later - before >= DAY / 2)
        is_absent |= (dues > before) & (period < spacing)
        if is_absent.any() and isinstance(every, str) and line.has_dates:
            days = dues[is_absent].astype("datetime64[s]").astype("datetime64[D]").astype(str).tolist()
            listed = ", ".join(days[:_DAYS_SHOWN]) + (", ..." if len(days) > _DAYS_SHOWN else "")
            self.notes.append(f"there are no rows, and so no scenarios, for {listed}")
        rows = order[ranked.searchsorted(before)]
        leads = dues - before
        if len(starts) == 1:  # it may be the second of two rows with the same clock time
            rows[times[rows] == times[first]] = first
        return list(zip(rows[~is_absent].tolist(), leads[~is_absent].tolist(), strict=True))

    def _episode(self, checks: Continuity, first: int, edges: Floats, stop: int) -> Episode | None:
        """None if it is one of many, and the series ends before it does."""
        line = checks.line
        cut = self._cut
        last = first + math.ceil(edges[-1])
        end = min(last, stop)
        if cut.every is not None and last > stop:
            if first >= stop or line.instants[first] + (edges[-1] - 1) * checks.spacing > line.instants[stop - 1]:
                return None
        elif first >= stop or (cut.every is None and last < stop and (cut.takes_all or cut.end is not None)):
            raise InputError(self._miscount(line.rows[first:stop]))
        fault = checks.disorder(first, end, anywhere=not isinstance(cut.every, int))
        uneven = checks.unevenness(first, end)
        if edges[0] >= 1 and checks.steps[first : first + 1].sum() > checks.spacing:
            uneven = checks.gap(first)
        if uneven and not (cut.takes_all and last == stop and _may_be_unequal_steps(checks)):
            fault = fault or uneven
        if last > stop and not fault:
            if cut.every is not None:
                return None
            fault = self._miscount(line.rows[first:stop])
        name = line.label(min(first + (edges[0] >= 1), end - 1))
        start = None
        if line.has_dates:
            start = datetime(1970, 1, 1) + timedelta(seconds=round(line.wall[first] + edges[0] * checks.spacing))
        return Episode(name, line.rows[first + int(edges[0]) : end], edges - int(edges[0]), fault, start=start)

    def _miscount(self, rows: list[Row]) -> str:
        count = f"{counted(len(rows), 'row')} for {counted(self._horizon, 'step')}"
        if self._lengths:
            count += f" ({self._lengths})"
        if not self._cut.takes_all:
            return f"{(rows or [self._header])[0].place}: from start to end there are {count}"
        advice = "give rows that cover the steps" if self._lengths else "give one row for each step"
        if len(rows) > self._horizon or self._lengths:
            advice += ", name scenarios in a column titled scenario, or choose rows with --start or --every"
            advice += " (start= and every= in Python)"
        elif self.skipped:
            advice += f" ({self._header.unit} {max(self.skipped)} is no step: {self.skipped[max(self.skipped)]})"
        row = rows[0] if rows and self._roles.scenario is not None else self._header
        return f"{row.place}: found {count}; {advice}"


def _may_be_unequal_steps(checks: Continuity) -> bool:
    """A row for each step may stand for steps of unequal lengths, unless the odd ones look like missing rows."""
    odd = checks.steps[checks.is_odd]
    are_gaps = 2 * len(odd) <= len(checks.steps) and not (odd % checks.spacing).any() and (odd < DAY).any()
    return checks.allows_breaks and not (checks.line.has_clock and are_gaps)
