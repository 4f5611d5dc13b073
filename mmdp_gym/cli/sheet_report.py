"""How a sheet of limits was read, for `inspect --limits`."""

from mmdp_gym.cli import terminal
from mmdp_gym.experiments.result import Row
from mmdp_gym.experiments.result_table import figure
from mmdp_gym.files.sheets.limits import SheetReading

_STEPS_AT_EACH_END = 4
_SKIPPED_SHOWN = 5
_DATE_FIELDS = {"d": "day", "m": "month", "y": "year", "w": "weekday"}


def sheet_summary(reading: SheetReading) -> Row:
    """Plain values for JSON. Each episode has the line and the time of each of its rows."""
    sheet = reading.sheet
    roles = reading.roles
    episodes = reading.episodes
    lines_read = {row.line for episode in episodes for row in episode.rows}
    return {
        "form": sheet.form,
        "header_line": sheet.header.line,
        "decimal_mark": reading.decimal_mark,
        "date_order": ", ".join(map(_DATE_FIELDS.__getitem__, reading.date_order)) or None,
        "columns": [{"title": title, "read_as": roles.role(index)} for index, title in enumerate(sheet.header.cells)],
        "unchanged": [resource.name for resource in reading.problem.resources if resource.name not in roles.limits],
        "rows": len(sheet.rows),
        "rows_read": len(lines_read),
        "skipped": [{"line": line, "reason": reason} for line, reason in sorted(reading.skipped.items())],
        "episodes": [
            {
                "name": episode.name,
                "lines": [row.line for row in episode.rows],
                "times": [row.text(roles.times) for row in episode.rows],
            }
            for episode in episodes
        ],
    }


def sheet_facts(name: str, summary: Row) -> dict[str, str]:
    episodes = summary["episodes"]
    skipped = summary["skipped"]
    reasons = [f"line {row['line']} ({row['reason']})" for row in skipped[:_SKIPPED_SHOWN]]
    if len(skipped) > _SKIPPED_SHOWN:
        reasons.append(f"and {len(skipped) - _SKIPPED_SHOWN:,} more")
    scenarios = f"{len(episodes):,}, from {episodes[0]['name']} to {episodes[-1]['name']}"
    facts = {
        "sheet": f"{name}: {summary['form']}, with the header on line {summary['header_line']}",
        "numbers": "decimal point" if summary["decimal_mark"] == "." else "decimal comma",
        "dates": summary["date_order"],
        "rows read": f"{summary['rows_read']:,} of {summary['rows']:,}",
        "no steps": ", ".join(reasons),
        "scenarios": scenarios if len(episodes) > 1 else "",
        "no column": ", ".join(summary["unchanged"]),
    }
    return {key: fact for key, fact in facts.items() if fact}


def span_read(reading: SheetReading) -> str:
    """Where the first episode starts and ends."""
    rows = reading.episodes[0].rows
    count = len(reading.episodes)
    first, last = (row.text(reading.roles.times) or f"line {row.line}" for row in (rows[0], rows[-1]))
    span = f"the steps run from {first} to {last}"
    return f"read {count:,} scenarios; in the first, {span}" if count > 1 else span


def print_sheet_tables(reading: SheetReading) -> None:
    titles = enumerate(reading.sheet.header.cells)
    columns = [[title or "(no title)", reading.roles.role(index)] for index, title in titles]
    terminal.print_table(["column", "read as"], columns, labels=2)
    _print_steps(reading)


def _print_steps(reading: SheetReading) -> None:
    """The first and the last steps of the first episode, with the limits as they were understood."""
    problem = reading.problem
    first = reading.episodes[0]
    read = [resource for resource in problem.resources if resource.name in reading.roles.limits]
    limits = {resource.name: resource.limit_table[0] for resource in read if not resource.cumulative}
    if not limits:
        return
    table = []
    for step, edge in enumerate(first.edges[:-1]):
        row = first.rows[int(edge)]
        if min(step, problem.horizon - 1 - step) < _STEPS_AT_EACH_END:
            figures = [figure(limit[step], 10) for limit in limits.values()]
            table.append([str(step), str(row.line), row.text(reading.roles.times), *figures])
        elif step == _STEPS_AT_EACH_END:
            table.append(["...", "", "", *[""] * len(limits)])
    if len(reading.episodes) > 1:
        terminal.print_text("The first scenario:")
    terminal.print_table(["step", "line", "time", *limits], table, labels=3)
