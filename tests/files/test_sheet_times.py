"""Which rows of a sheet are steps, in which order, and how they make episodes."""

import re
from datetime import UTC, datetime, timedelta
from functools import partial
from zoneinfo import ZoneInfo

import pytest

from mmdp_gym import AgentModel, Budget, InputError, Instantaneous, Problem, Uncertain
from mmdp_gym.files import read_limits
from mmdp_gym.files.sheets.moments import day_number, parse_moment


def problem(horizon, *others):
    resources = [Instantaneous("power", 9), *others]
    return Problem([AgentModel([[[1.0]]], [[0.0]], [[[0.0] * len(resources)]])], horizon, resources)


def numbered(header, times):
    """A sheet whose limits are 1, 2, 3 and so on. The times are separated by bars."""
    return f"{header},power\n" + "".join(f"{time},{n}\n" for n, time in enumerate(times.split("|"), 1))


@pytest.fixture
def limits(write):
    return lambda text, horizon, **options: (
        read_limits(write(text), problem(horizon), **options).resources[0].limit_table.tolist()
    )


@pytest.fixture
def refused(refusal):
    return lambda text, horizon, **options: refusal(text, partial(read_limits, problem=problem(horizon), **options))


RISING = [
    ("date", "20/01/2026|21/01/2026|22/01/2026"),
    ("date", "01/31/2026|02/01/2026|02/02/2026"),
    ("date", "01.11.25|01.12.25|01.01.26"),
    ("date", "2026/1/9|2026/1/10|2026/1/11"),
    ("date", "20260109|20260110|20260111"),
    ("date", "2026年1月9日|2026年1月10日|2026年1月11日"),
    ("date", '"Jan 31, 2026"|"Feb 1, 2026"|"Feb 2, 2026"'),
    ("date", "Fri 30-Jan-26|Mon 2-Feb-26|Tue 3-Feb-26"),
    ("Tag", "28. Februar 2026|1. März 2026|2. März 2026"),
    ("date", "30/12|31/12|01/01"),
    ("month", "2025-11|2025-12|2026-01"),
    ("month", "Nov|Dec|Jan"),
    ("day", "Sat|Sun|Mon"),
    ("time", "11 pm|midnight|1 am"),
    ("time", "23h00|0h00|1h00"),
    ("time", "08:00-09:00|09:00-10:00|10:00-11:00"),
    ("time", "20/01/2026 18:00|21/01/2026 18:00|22/01/2026 18:00"),
    ("time", "20/01/2026 23:00|21/01/2026|21/01/2026 01:00"),
    ("time", "2026-01-20T18:00:00-05:00|2026-01-21T00:00:00Z|2026-01-21T02:00:00+01:00"),
    ("date,time", "20.01.2026,18:00|21.01.2026,17:00|22.01.2026,16:00"),
    ("date,hour", "2026-01-20,23|2026-01-20,24|2026-01-21,1"),
    ("day,time", "1,18:00|2,18:00|3,18:00"),
    ("day,hour", "1,7|2,7|3,7"),
    ("year,month,day", "2025,12,31|2026,1,1|2026,1,2"),
    ("hour,minute", "7,30|7,45|8,0"),
    ("area,MTU", "NL,20.01.2026 18:00 - 20.01.2026 19:00|NL,20.01.2026 19:00 - 20.01.2026 20:00|NL,20.01.2026 20:00"),
]


@pytest.mark.parametrize(("header", "times"), RISING)
@pytest.mark.filterwarnings("ignore:.*'Mon 2-Feb-26' follows 'Fri 30-Jan-26'")
def test_times_of_any_form_must_rise(header, times, limits, refused):
    assert limits(numbered(header, times), 3) == [[1, 2, 3]]
    first, second, third = times.split("|")
    assert re.search("line [34]: the time .* follows", refused(numbered(header, f"{third}|{second}|{first}"), 3))
    repeated = numbered(header, f"{first}|{second}|{second}|{third}")
    assert re.search("line 4: the time .* is repeated from line 3", refused(repeated, 4))


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("time", "30.10.2022 02:30|30.10.2022 02:45|30.10.2022 02:00|30.10.2022 02:15"),
        ("time", "2025-11-02 01:00|2025-11-02 01:30|2025-11-02 01:00|2025-11-02 01:30"),
        ("date", "2026-01-20|2026-01-20|2026-01-21|2026-01-21"),
        ("date,time", "2026-01-20,22:00|,23:00|,00:00|2026-01-21,01:00"),
        ("time", "18:00||19:00|"),
        ("time", "20/01/2026 22:00|20/01/2026 23:00|20/01/2026 00:00|21/01/2026 01:00"),
        ("period", "night|peak|peak|night"),
        ("slot", "15 min|30 min|45 min|60 min"),
        ("note,time", "max load,18:00|,19:00|total ban,20:00|min,21:00"),
    ],
)
def test_rows_that_only_look_out_of_order_keep_their_order(header, times, limits):
    assert limits(numbered(header, times), 4) == [[1, 2, 3, 4]]


@pytest.mark.parametrize(
    ("header", "times", "warning"),
    [
        ("time", "02:30|02:45|02:00|02:15", "a change of the clocks"),
        ("time", "02:45|03:00|02:15|02:30", "a change of the clocks"),
        ("time", "01:00|02:00|02:00|03:00", "a change of the clocks"),
        ("time", "01:00|2A:00|2B:00|03:00", "a change of the clocks"),
        ("hour", "1|2|2|3", "a change of the clocks"),
        ("time", "01:30|01:45|03:00|03:15", "a change of the clocks"),
        ("date,period", "2026-01-20,47|2026-01-20,48|2026-01-21,1|2026-01-22,1", "the spacing changes"),
        ("day", "Mon|Fri|Mon|Fri", "the spacing changes"),
    ],
)
def test_rows_that_may_be_out_of_order_keep_their_order_with_a_warning(header, times, warning, limits):
    with pytest.warns(UserWarning, match=warning):
        assert limits(numbered(header, times), 4) == [[1, 2, 3, 4]]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ("18:00|18:15|18:15|18:45", "line 4: the time '18:15' is repeated"),
        ("01:00|02:00|02:00|04:00", "line 4: the time '02:00' is repeated"),
        ("02:00|02:15|02:15|02:30", "line 4: the time '02:15' is repeated"),
        ("23:00|24:00|00:00|01:00", "line 4: the time '00:00' is repeated"),
        ("17-18|18-19|18-19|20-21", "line 4: the time '18-19' is repeated"),
        ("14:30|14:45|14:00|14:15", "line 4: the time '14:00' follows '14:45'"),
        ("12.06.2022 01:00|12.06.2022 02:00|12.06.2022 02:00|12.06.2022 03:00", "line 4: .* is repeated"),
        ("29/01/2026|30/01/2026|32/01/2026|01/02/2026", "line 4: '32/01/2026' is no date or time"),
    ],
)
def test_a_slip_is_not_taken_for_a_change_of_the_clocks(times, message, refused):
    assert re.search(message, refused(numbered("time", times), 4))


@pytest.mark.parametrize(
    "text",
    [
        "time,power\n18:00,1\n19:00,2\n20:00,3\nAverage,2",
        "time,power\n18:00,1\n19:00,2\n20:00,3\nŚrednia,2",
        "time,power\n18:00,1\n19:00,2\n20:00,3\n,6",
        "time,power\nMax.,3\n18:00,1\n19:00,2\n20:00,3",
        "time,power\n18:00,1\n19:00,2\nSubtotal 18:00-20:00,3\n20:00,3",
        "step,power\n0,1\n1,2\n2,3\nPeak,3",
        "shift,power\nearly,1\nlate,2\nnight,3\nDaily mean (kW),2",
        "power,note\n1,\n2,\n3,\n6,Total:",
        "date,time,power\n2026-01-20,18:00,1\n2026-01-20,19:00,2\n2026-01-20,20:00,3\n2026-01-20,Sum,6",
    ],
)
def test_a_summary_row_is_no_step(text, limits, refused):
    assert limits(text, 3) == [[1, 2, 3]]
    assert "3 rows for 4 steps" in refused(text, 4)


def entsoe(day, empty):
    starts = [datetime(2022, 3, day, 1, 30) + timedelta(minutes=15 * n) for n in range(8)]
    ranges = [f"{start:%d.%m.%Y %H:%M} - {start + timedelta(minutes=15):%d.%m.%Y %H:%M}" for start in starts]
    values = ["1", "2", *[empty] * 4, "3", "4"]
    return '"MTU (CET/CEST)","Power [MW]"\n' + "".join(f'"{a}","{b}"\n' for a, b in zip(ranges, values, strict=True))


@pytest.mark.parametrize("empty", ["", "N/A", "-"])
def test_the_hour_that_spring_skips_is_no_step_but_other_empty_rows_are_refused(empty, limits, refused):
    assert limits(entsoe(27, empty), 4) == [[1, 2, 3, 4]]
    assert limits(entsoe(27, empty), 2, start="2022-03-27 01:45") == [[2, 3]]
    assert "4 rows for 8 steps" in refused(entsoe(27, empty), 8)
    assert "line 4, column 'Power [MW]'" in refused(entsoe(20, empty), 8)


HOURS = [datetime(2025, 1, 1, tzinfo=UTC) + timedelta(hours=n) for n in range(364 * 24)]


def year(form):
    """Hourly rows by the clocks of Amsterdam, each with the number of its hour as its limit."""
    return numbered("time", "|".join(format(hour.astimezone(ZoneInfo("Europe/Amsterdam")), form) for hour in HOURS))


def hours_from(*utc, count=3):
    first = HOURS.index(datetime(*utc, tzinfo=UTC)) + 1
    return list(range(first, first + count))


@pytest.mark.parametrize("form", ["%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%Y-%m-%dT%H:%M:%S%z"])
@pytest.mark.filterwarnings("ignore:the rows start at .* and not at midnight")
def test_a_year_is_cut_into_nights_by_the_clock(form, limits):
    text = year(form)
    assert limits(text, 3, start=datetime(2025, 2, 3, 18)) == [hours_from(2025, 2, 3, 17)]
    evenings = [datetime(2025, 1, 1, 22, tzinfo=ZoneInfo("Europe/Amsterdam")) + timedelta(days=n) for n in range(363)]
    expected = [hours_from(*evening.utctimetuple()[:4], count=8) for evening in evenings]
    assert limits(text, 8, start="22:00", every="day") == expected


DAYS = numbered("time", "|".join(f"0{day}/02/2026 {hour:02}:00" for day in (1, 2, 3) for hour in (0, 6, 12, 18)))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"start": "02/02/2026 12:00"}, [[7, 8, 9]]),
        ({"start": "2026-02-02"}, [[5, 6, 7]]),
        ({"start": "2 Feb 2026 6 am", "end": "2026-02-02"}, [[6, 7, 8]]),
        ({"every": 5}, [[1, 2, 3], [6, 7, 8]]),
        ({"every": "day", "start": "12:00"}, [[3, 4, 5], [7, 8, 9]]),
        ({"every": "day", "end": "2026-02-02"}, [[1, 2, 3], [5, 6, 7]]),
        ({"every": "week"}, [[1, 2, 3]]),
    ],
)
def test_the_user_chooses_the_rows(options, expected, limits):
    assert limits(DAYS, 3, **options) == expected


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (DAYS, {}, "12 rows for 3 steps; .* --start or --every"),
        (DAYS, {"start": "2026-03-01"}, "no row has the time '2026-03-01'; the rows run from '01/02/2026 00:00' to"),
        (DAYS, {"start": "12:00"}, "lines 4 and 8 both have the time '12:00'"),
        (DAYS, {"start": "2026-02-03 12:00"}, "line 12: .* 2 rows for 3 steps"),
        (DAYS, {"start": "2026-02-03", "end": "2026-02-01"}, "0 rows for 3 steps"),
        (DAYS.replace("02/02/2026 06:00,6\n", ""), {"every": "day"}, "line 7: .* so rows are missing"),
        (numbered("time", "22:00|23:00|00:00|10:00|21:00|23:00|00:00|01:00"), {"every": "day"}, "line 7: .* missing"),
        (DAYS + DAYS.partition("\n")[2], {"every": "day"}, "line 14: the time '01/02/2026 00:00' is repeated"),
        ("power\nNaN\n1\n2\n3", {"every": 3}, "line 2, column 'power': 'NaN' is not a number"),
        ("power\n1\n2\n3", {"start": "12:00"}, "no column of times"),
        ("t,power\n0,1\n1,2\n2,3", {"every": "day"}, "needs a column of dates or clock times"),
    ],
    ids=range(11),
)
def test_a_choice_of_rows_that_does_not_fit_is_refused(text, options, message, refused):
    assert re.search(message, refused(text, 3, **options))


def test_rows_that_are_not_chosen_do_no_harm_and_still_show_the_decimal_mark(limits):
    assert limits("t;power\n0;\n0;0,5\n1;1.500\n2;2\n3;n/a", 2, start=1) == [[1500, 2]]


def test_opening_hours_are_no_missing_rows(limits):
    text = numbered("time", "|".join(f"2026-02-0{day} {hour}:00" for day in (2, 3, 4) for hour in (10, 11, 12)))
    with pytest.warns(UserWarning, match="each row is still read as one step"):
        assert limits(text, 4, start="2026-02-02 11:00") == [[2, 3, 4, 5]]


@pytest.mark.parametrize("every", [0, -1, 1.5, "month"])
def test_every_is_checked(every, limits):
    with pytest.raises(InputError, match="every must be"):
        limits(DAYS, 3, every=every)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("scenario,time,power,weight,oil\nmild,18:00,1,3,7\nmild,19:00,2,3,\ncold,18:00,-3,1,7\ncold,19:00,4,1,", {}),
        ("Scenario;power;Probability;oil\n1;1;75 %;7\n;2;;\n2;-3;25 %;\n;4;;", {}),
        ("step,scenario,power,weight,oil\n1,mean,2,.75,7\n1,max,4,.25,7\n0,mean,1,,\n0,max,-3,,", {}),
        ("day,power,oil,n\n1,1,7,3\n1,2,7,3\n2,-3,7,1\n2,4,7,1", {"columns": {"scenario": "day", "weight": "n"}}),
        (
            "scenario,t,power,weight,oil\na,0,9,3,7\na,1,1,3,7\na,2,2,3,7\nb,0,9,1,7\nb,1,-3,1,7\nb,2,4,1,7",
            {"start": 1},
        ),
    ],
    ids=range(5),
)
def test_a_scenario_column_gives_uncertain_limits(text, options, write):
    read = read_limits(write(text), problem(2, Budget("oil", 0)), **options)
    assert read.resources == (Uncertain("power", [[1, 2], [-3, 4]], [3, 1]), Budget("oil", 7))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,1,1|a,2,1|b,3,1", "scenario 'b': line 4: found 1 row for 2 steps"),
        ("a,1,1|a,2,1|b,NaN,1|b,4,1", "line 4, column 'power': 'NaN' is not a number"),
        ("a,1,1|a,2,1|b,3,-1|b,4,-1", "line 4, column 'weight': the weight '-1' must be finite and not negative"),
        ("a,1,1|a,2,2|b,3,1|b,4,1", "line 3, column 'weight': a scenario has one weight, but line 2 has another"),
        ("a,1,1|a,2,1|b,3,|b,4,", "line 4, column 'weight': scenario 'b' has no weight"),
        ("a,1,0|a,2,0|b,3,0|b,4,0", "all weights are 0"),
        (",1,1|a,2,1", "line 2: this row names no scenario"),
    ],
)
def test_bad_scenarios_are_named_with_their_place(rows, message, refused):
    assert message in refused("scenario,power,weight\n" + rows.replace("|", "\n"), 2)


def test_a_resource_without_a_column_must_have_as_many_scenarios(refusal):
    other = problem(3, Uncertain("water", [[1, 1, 1], [2, 2, 2]]))
    assert "resource 'water' keeps its 2" in refusal(DAYS, partial(read_limits, problem=other, every="day"))


@pytest.mark.parametrize(
    ("cell", "hours"),
    [
        ("2026/3/2 下午 6:30:00", 18.5),
        ("2026/3/2 上午12:30", 0.5),
        ("2026/03/02 午後 1:00", 13),
        ("2026-03-02 오후 6:30", 18.5),
    ],
)
def test_a_half_of_the_day_may_stand_before_the_clock_time(cell, hours):
    moment = parse_moment(cell)
    assert moment.clock == hours * 3600
    assert day_number(moment.date, "ymd") == 20_514
