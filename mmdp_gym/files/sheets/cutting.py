"""The rows of each episode in a sheet: all of them, those from a given time, or one set for each scenario."""

from dataclasses import dataclass
from typing import NamedTuple, NoReturn

from mmdp_gym.checks import whole_number
from mmdp_gym.errors import InputError
from mmdp_gym.files.sheets import order, steps
from mmdp_gym.files.sheets.column_roles import ColumnRoles
from mmdp_gym.files.sheets.sheet import Row, Sheet, plain
from mmdp_gym.files.sheets.time_search import PERIODS, periodic_starts, rows_at
from mmdp_gym.files.sheets.timeline import Timeline, read_timeline
from mmdp_gym.files.sizes import check_size
from mmdp_gym.files.source import shown, within


@dataclass(frozen=True)
class Cut:
    """Which rows of a long series to take: see `read_limits`."""

    start: str | None = None
    end: str | None = None
    every: int | str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.every, str):
            if self.every not in PERIODS:
                raise InputError(f"every must be day, week or a number of rows, not {shown(self.every)}")
        elif self.every is not None:
            whole_number("every", self.every)

    @property
    def takes_all(self) -> bool:
        return self == Cut()


class Episode(NamedTuple):
    name: str
    rows: list[Row]


class EpisodeFinder:
    """Splits a sheet into episodes, and keeps in `skipped` the lines that are no steps, each with its reason."""

    def __init__(self, sheet: Sheet, roles: ColumnRoles, cut: Cut, horizon: int, per_step_columns: list[int]) -> None:
        self._header, self._roles, self._cut, self._horizon = sheet.header, roles, cut, horizon
        self._per_step_columns = per_step_columns
        self.skipped = steps.notes_and_summaries(sheet.rows, roles)
        self.rows = self._without_skipped(sheet.rows)
        self.date_order = ""

    def episodes(self) -> list[Episode]:
        if self._roles.scenario is None or not self.rows:
            return self._episodes_in(self.rows)
        if self._cut.every is not None:
            self._header.refuse("this sheet has a scenario column, so it cannot also be cut with `every`")
        episodes = []
        for name, rows in self._scenarios(self._roles.scenario).items():
            with within(f"scenario {shown(name)}"):
                episodes.append(Episode(name, self._episodes_in(rows)[0].rows))
        return episodes

    def _scenarios(self, column: int) -> dict[str, list[Row]]:
        """A scenario's name may be left out below its first row, as in merged cells."""
        scenarios: dict[str, list[Row]] = {}
        name = ""
        for row in self.rows:
            name = row.cell(column) or name or row.refuse("this row names no scenario")
            scenarios.setdefault(name, []).append(row)
        return scenarios

    def _without_skipped(self, rows: list[Row]) -> list[Row]:
        return [row for row in rows if row.line not in self.skipped]

    def _episodes_in(self, rows: list[Row]) -> list[Episode]:
        times, cut = self._roles.times, self._cut
        if not rows:
            self._refuse_count(rows)
        if cut.takes_all:
            rows = self._without_empty_end(rows)
        numbers = order.step_column(self._header, rows, times)
        # Step numbers overrule times, which then serve only to find rows.
        timeline = None if numbers is not None and cut.takes_all else self._timeline(rows)
        rows = self._without_skipped(rows)
        parts = self._parts(rows, timeline)
        check_size("limits in all scenarios", len(parts) * self._horizon * len(self._per_step_columns))
        episodes = []
        for part in parts:
            chosen = rows[part.start : part.stop]
            if numbers is not None:
                chosen = order.by_step_number(chosen, numbers)
            elif timeline:
                order.check_times_rise(timeline, part, self._header, times)
                order.check_counts_do_not_fall(chosen, order.day_columns(timeline, self._header, times))
            else:
                order.check_counts_do_not_fall(chosen, times)
                order.check_labels_differ(chosen, times)
            episodes.append(Episode(chosen[0].text(times) or f"line {chosen[0].line}", chosen))
        if timeline and numbers is None and not cut.takes_all:
            order.check_none_missing(timeline, parts)
        return episodes

    def _without_empty_end(self, rows: list[Row]) -> list[Row]:
        """Times may run on past the last step, without limits."""
        count = len(rows)
        while count > self._horizon and not steps.has_figures(rows[count - 1], self._roles.limits.values()):
            count -= 1
            self.skipped[rows[count].line] = "no limits"
        return rows[:count]

    def _timeline(self, rows: list[Row]) -> Timeline | None:
        if not (timeline := read_timeline(self._header, rows, self._roles.times)):
            return None
        self.date_order = timeline.date_order
        absent = steps.hour_that_clocks_skip(timeline, self._per_step_columns) if self._per_step_columns else {}
        # Without a date, only the count of rows tells that hour from one whose figures are missing.
        if absent and (timeline.has_dates or (self._cut.takes_all and len(rows) - len(absent) == self._horizon)):
            self.skipped |= absent
            return read_timeline(self._header, self._without_skipped(rows), self._roles.times)
        return timeline

    def _parts(self, rows: list[Row], timeline: Timeline | None) -> list[range]:
        cut, horizon = self._cut, self._horizon
        first, stop = 0, len(rows)
        if cut.start is not None:
            first = self._find("start", cut.start, rows, timeline)[0]
        if cut.end is not None:
            stop = self._find("end", cut.end, rows, timeline)[-1] + 1
        elif cut.start is not None and cut.every is None:
            stop = min(stop, first + horizon)
        count = stop - first
        if not self._per_step_columns and count > 0:
            return [range(first, stop)]
        if count < horizon or (count > horizon and cut.every is None):
            self._refuse_count(rows[first:stop])
        if isinstance(cut.every, str):
            starts = periodic_starts(timeline, range(first, stop - horizon + 1), cut.every)
        else:
            starts = list(range(first, stop - horizon + 1, cut.every or horizon))
        return [range(start, start + horizon) for start in starts]

    def _find(self, option: str, time: str, rows: list[Row], timeline: Timeline | None) -> list[int]:
        """The rows at a time that the user gave. For a date, those are all rows of that day."""
        if not (columns := self._roles.times):
            self._header.refuse(f"{option} is a time, but the sheet has no column of times")
        found = (rows_at(timeline, time) if timeline else []) or [
            index
            for index, row in enumerate(rows)
            if plain(time) in map(plain, (row.text(columns), *map(row.cell, columns)))
        ]
        if not found:
            first, last = (shown(row.text(columns)) for row in (rows[0], rows[-1]))
            raise InputError(f"{option}: no row has the time {shown(time)}; the rows run from {first} to {last}")
        if self._cut.every is None and found[-1] - found[0] >= len(found):
            other = next(index for position, index in enumerate(found) if index != found[0] + position)
            lines = f"lines {rows[found[0]].line} and {rows[other].line}"
            raise InputError(f"{option}: {lines} both have the time {shown(time)}; give its date or UTC offset too")
        return found

    def _refuse_count(self, rows: list[Row]) -> NoReturn:
        count = f"{len(rows):,} row{'s' * (len(rows) != 1)} for {self._horizon:,} step{'s' * (self._horizon != 1)}"
        if not self._cut.takes_all:
            (rows or [self._header])[0].refuse(f"from start to end there are {count}")
        advice = "give one row for each step"
        if len(rows) > self._horizon:
            advice += ", name scenarios in a column titled scenario, or choose rows with --start or --every"
            advice += " (start= and every= in Python)"
        elif self.skipped:
            line = max(self.skipped)
            advice += f" (line {line} is no step: {self.skipped[line]})"
        place = rows[0] if rows and self._roles.scenario is not None else self._header
        place.refuse(f"found {count}; {advice}")
