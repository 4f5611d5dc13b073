"""Long series in the layouts that grid operators publish, with made-up numbers."""

import warnings
from datetime import UTC, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from mmdp_gym import AgentModel, InputError, Instantaneous, Problem, Uncertain
from mmdp_gym.envs import make_problem
from mmdp_gym.files import read_limits

DAYS = ["2025-05-13", "2025-05-14", "2025-05-15"]
NIGHTS = {"every": "day", "start": "16:00"}


def lamp(horizon=4, minutes=None):
    agent, length = AgentModel([[[1.0]]], [[0]], [[0]]), minutes and timedelta(minutes=minutes)
    return Problem([agent], horizon, [Instantaneous("power", 1)], step_length=length)


def sheet(header, row, slots=range(24), without=(), days=DAYS):
    """Each limit is 100 plus the slot."""
    cells = [(day, slot) for day in days for slot in slots if (day, slot) not in without]
    return "\n".join([f"{header},power", *(f"{row.format(day=day, n=slot)},{100 + slot}" for day, slot in cells)])


def run(first, days=3):
    return [list(range(first, first + 4))] * days


@pytest.fixture
def limits(write):
    def limits(text, problem=None, **options):
        return read_limits(write(text), problem or lamp(), **options).resources[0].limit_table.tolist()

    return limits


PERIODS = "Date,Period", "{day},{n}", range(1, 49)
CLOCKS = "Date,Start Time", "{day},{n:02}:00"
HOURLY = sheet("time", "{day} {n:02}:00")
IN_UTC = sheet("time", "{day}T{n:02}:00:00Z")
QUARTERS = "".join(f"\n2025-05-16 {q // 4:02}:{q % 4 * 15:02},{100 + q}" for q in range(16))
BY_DAY = "".join(f"\n{day}," + ",".join(str(100 + hour) for hour in range(24)) for day in DAYS)


def numbered(title, first, step):
    return f"{title},power" + "".join(f"\n{first + step * hour},{100 + hour % 24}" for hour in range(72))


READ = {
    "date and period": (sheet(*PERIODS), {"every": "day", "start": "33"}, run(133)),
    "a clock time for periods": (sheet(*PERIODS), NIGHTS, run(133)),
    "periods under any title": (sheet("Settlement Date,SP", *PERIODS[1:]), NIGHTS | {"columns": "power"}, run(133)),
    "a clock column of any title": (sheet(*CLOCKS), NIGHTS, run(116)),
    "hours by their end": (sheet("Hour Ending", "{day} {n:02}:00", range(1, 25)), {"start": DAYS[1]}, run(101, 1)),
    "hours from 1": (sheet("date,hour", "{day},{n}", range(1, 25)), {"every": "day", "start": 17}, run(117)),
    "hours without minutes": (sheet("period", "{day}T{n:02}"), NIGHTS, run(116)),
    "GMT beside BST": (sheet("time", "{day} {n:02}:00 BST").replace("BST", "GMT", 30), NIGHTS, run(116)),
    "clock times as digits": (sheet("date,time", "{day},{n:02}00"), NIGHTS, run(116)),
    "a start with an offset": (IN_UTC, {"every": "day", "start": "16:00+02:00"}, run(114)),
    "a start with a zone": (IN_UTC, {"every": "day", "start": "16:00 America/New_York"}, run(120)),
    "a time with a zone": (IN_UTC, {"every": "day", "start": time(16, tzinfo=ZoneInfo("Asia/Tokyo"))}, run(107)),
    "an end with an offset": (IN_UTC, NIGHTS | {"end": "2025-05-15 20:00+02:00"}, run(116, 2)),
    "a row for each day": ("date," + ",".join(f"{hour:02}:00" for hour in range(24)) + BY_DAY, NIGHTS, run(116)),
    "a column for each hour": ("Date," + ",".join(f"H{hour}" for hour in range(1, 25)) + BY_DAY, NIGHTS, run(116)),
    "Unix seconds": (numbered("timestamp", 1747094400, 3600), NIGHTS, run(116)),
    "Unix milliseconds": (numbered("ts", 1747094400_000, 3600_000), NIGHTS, run(116)),
    "Excel serials": (numbered("time", 45790, 0.041666667), NIGHTS, run(116)),
    "periods that start again": (sheet("period", "{n}", range(1, 49)), {"every": 48, "start": 33}, run(133)),
    "forecasts of the same hours": (sheet(*CLOCKS, range(4), days=DAYS[:1] * 3), {"every": 4}, run(100)),
    "days out of order": (sheet(*CLOCKS, days=DAYS[::-1]), {"every": "day"}, run(100)),
}


@pytest.mark.parametrize(("text", "options", "expected"), READ.values(), ids=READ)
def test_a_layout_is_read(text, options, expected, limits):
    assert limits(text, **options) == expected


REFUSED = {
    "a missing period": (sheet(*PERIODS, [(DAYS[1], 2)]), {"every": "day"}, "line 51: .* rows are missing.*skip_inc"),
    "a gap in a clock column": (sheet(*CLOCKS, without=[(DAYS[0], 1)]), {"every": "day"}, "line 3: .* are missing"),
    "no start on the first day": (sheet(*CLOCKS, without=[(DAYS[0], 16)]), NIGHTS, "line 18: .* are missing"),
    "no midnight": (sheet(*CLOCKS, without=[(DAYS[1], 0)]), {"start": DAYS[1]}, "line 26: .* are missing"),
    "hours, then quarter-hours": (HOURLY + QUARTERS, {"every": "day"}, "spacing changes from 1 h to 15 min"),
    "a zone that the sheet lacks": (HOURLY, {"start": "2025-05-13 16:00+02:00"}, "names a zone, but the sheet"),
    "an abbreviated zone": (IN_UTC, {"every": "day", "start": "16:00 CET"}, "'CET' is no time zone"),
    "an unknown zone": (IN_UTC, {"every": "day", "start": "16:00 Europe/Delft"}, "unknown time zone"),
    "a start inside a row": (HOURLY, {"every": "day", "start": "16:30"}, "no row has the time"),
    "a zone in brackets": (IN_UTC, {"every": "day", "start": "16:00 (CET)"}, "'CET' is no time zone"),
    "a start on no date": (HOURLY, {"every": "day", "start": "2025-05-32 16:00"}, "start: no row has the time"),
    "an end on no date": (HOURLY, NIGHTS | {"end": "2025-02-30 16:00"}, "end: no row has the time"),
    "a start at no hour": (HOURLY, {"every": "day", "start": "61:00"}, "no row has the time"),
    "a lost offset": (IN_UTC.replace("14T03:00:00Z", "14T03:00:00"), NIGHTS, "line 29: .* no UTC offset"),
}


@pytest.mark.parametrize(("text", "options", "message"), REFUSED.values(), ids=REFUSED)
def test_a_fault_is_named(text, options, message, limits):
    with pytest.raises(InputError, match=message):
        limits(text, **options)


def test_an_empty_cell_names_the_option_that_leaves_its_day_out(limits):
    text = HOURLY.replace("14 17:00,117", "14 17:00,")
    with pytest.raises(InputError, match=r"line 43, .* empty; .*skip_incomplete=True") as caught:
        limits(text, **NIGHTS)
    assert "inf" not in str(caught.value).partition("line 43")[2]
    with pytest.warns(UserWarning, match="left out 1 of 3 .*2025-05-14 16:00"):
        assert limits(text, **NIGHTS, skip_incomplete=True) == run(116, 2)


def test_a_missing_row_shifts_no_later_episode(limits):
    with pytest.warns(UserWarning, match="left out 1 of 3"):
        assert limits(sheet(*CLOCKS, without=[(DAYS[0], 2)]), every=24, skip_incomplete=True) == run(100, 2)


def test_a_day_without_rows_is_named(limits):
    with pytest.warns(UserWarning, match="no rows.* 2025-05-14"):
        assert limits(sheet(*CLOCKS, days=DAYS[::2]), **NIGHTS) == run(116, 2)


def test_hours_with_their_quarters(limits):
    rows = [f"{day},{q // 4 + 1},{q % 4 + 1},{100 + q}" for day in DAYS for q in range(96)]
    assert limits("\n".join(["DeliveryDate,HourEnding,Interval No,power", *rows]), **NIGHTS) == run(164)


@pytest.mark.parametrize(
    ("text", "minutes", "message"),
    [
        (sheet(*CLOCKS, [0, 1, 3, 4]), None, "line 4: .* rows are missing.* still read as one step"),
        (sheet(*PERIODS, [(DAYS[0], 1)]), None, "start at '2025-05-13 2' and not at midnight"),
        (sheet("date", "{day}"), 30, "no times say how long a row lasts"),
    ],
    ids=range(3),
)
def test_what_may_be_a_slip_is_named(text, minutes, message, limits):
    with pytest.warns(UserWarning, match=message):
        limits(text, lamp(4, minutes), every="day")


@pytest.mark.parametrize(
    ("header", "row"), [("date,hour", "{day},{n}"), ("time", "{day} {n:02}:00"), ("ENDTIME", "{day} {n:02}:00")]
)
def test_a_clock_time_names_the_row_that_it_selects_if_times_end_their_rows(header, row, limits):
    with pytest.warns(UserWarning, match="end their rows, so start '16:00' selects the row '2025-05-13 17"):
        assert limits(sheet(header, row, range(1, 24 if header == "ENDTIME" else 25)), **NIGHTS) == run(117)


def test_times_that_may_end_their_rows_are_named(limits):
    with pytest.warns(UserWarning, match="put the word 'end' in their title"):
        assert limits(HOURLY.replace("2025-05-13 00:00,100\n", "") + "\n2025-05-16 00:00,1", **NIGHTS) == run(116)


def test_times_that_are_not_understood_are_named(limits):
    with pytest.warns(UserWarning, match="'time' looks like a time"):
        assert limits(sheet("time", "{day} {n:02}.00"), every=24) == run(100)


@pytest.mark.parametrize("form", ["%H:%M", "%a %H:%M", "%d %b %H:%M", "%d,%H"])
@pytest.mark.parametrize(("first", "night"), [("03-29", [0, 1, 3, 4]), ("10-25", [0, 1, 2, 2])])
def test_the_clocks_may_change_in_a_series_without_dates(form, first, night, limits):
    zone = ZoneInfo("Europe/Berlin")
    start = datetime.fromisoformat(f"2025-{first}").replace(tzinfo=zone).astimezone(UTC)
    times = [(start + timedelta(hours=n)).astimezone(zone) for n in range(70)]
    text = ("day,hour" if "," in form else "time") + ",power" + "".join(f"\n{at:{form}},{at.hour}" for at in times)
    with pytest.warns(UserWarning, match="line 2[89]: .* read as a change of the clocks"):
        assert limits(text, every="day") == [[0, 1, 2, 3], night, [0, 1, 2, 3]]
    with pytest.warns(UserWarning, match="left out 1 of 3"):
        assert limits(text, every="day", skip_incomplete=True) == [[0, 1, 2, 3]] * 2


def test_a_numbered_day_may_have_an_hour_more(limits):
    rows = [f"{day},{n},{n}" for day, count in enumerate((48, 50, 48), 1) for n in range(1, count + 1)]
    with pytest.warns(UserWarning, match="read as a change of the clocks"):
        read = limits("\n".join(["day,period,power", *rows]), every="day", start="23:00")
    assert read == [[47, 48, 1, 2], [49, 50, 1, 2]]


def test_the_clocks_do_not_change_twice_in_a_week(limits):
    with pytest.raises(InputError, match="rows are missing"):
        limits(sheet("time", "{n:02}:00", without=[(DAYS[0], 2), (DAYS[2], 2)]), every="day")


def test_a_second_column_of_times_is_named(limits):
    text = sheet("local,other", "{day} {n:02}:00,2024-01-01 {n:02}:30")
    with pytest.warns(UserWarning, match=r"'other' looks like a time, but the rows go by \['local'\]"):
        assert limits(text, **NIGHTS) == run(116)


def test_charging_takes_quarter_hours_in_pairs(limits):
    rows = [f"{day} {q // 4:02}:{q % 4 * 15:02},{60 if q >= 64 else 25},99,99" for day in DAYS for q in range(96)]
    text, cars = "\n".join(["time,transformer,feeder 0,feeder 1", *rows]), make_problem("charging", n_agents=12)
    with pytest.warns(UserWarning, match="15 min, and a step 30 min"):
        assert limits(text, cars, **NIGHTS) == [[60] * 16 + [25] * 16] * 2
    with pytest.raises(InputError, match=r"32 rows for 32 steps .*15 min, and a step 30 min"):
        limits("\n".join(text.splitlines()[:33]), cars)


@pytest.mark.parametrize(
    ("minutes", "start", "expected"),
    [(30, "00:00", [5, 5, 3, 3]), (90, "00:00", [3, 3, 2, 2]), (60, "00:30", [3, 3, 4, 2])],
)
def test_a_step_has_the_lowest_limit_that_it_overlaps(minutes, start, expected, limits):
    text = "time,power\n00:00,5\n01:00,3\n02:00,8\n03:00,4\n04:00,2\n05:00,7"
    with pytest.warns(UserWarning, match="lowest limit"):
        assert limits(text, lamp(4, minutes), start=start) == [expected]


def test_a_row_for_each_day_may_have_totals_and_a_weight(write):
    text = "scenario,16:00,17:00,Total,weight\n,kW,kW,kW,\na,1,2,3,1\nb,3,4,7,3\nTotal,4,6,10,4"
    assert read_limits(write(text), lamp(2)).resources == (Uncertain("power", [[1, 2], [3, 4]], [1, 3]),)


@pytest.mark.parametrize(("days", "periods"), [("03-29 03-30 03-31", 46), ("10-25 10-26 10-27", 50)])
def test_a_row_for_a_day_on_which_the_clocks_change(days, periods, limits):
    counts = zip(days.split(), (48, periods, 48), strict=True)
    rows = [",".join([f"2025-{day}", *map(str, range(1, count + 1))]) for day, count in counts]
    text = "\n".join(["date," + ",".join(map(str, range(1, 51))), *rows])
    assert limits(text, **NIGHTS) == run(33, 1) + run(periods - 15, 1) + run(33, 1)


def test_hour_25_may_stand_where_it_falls(limits):
    hours = enumerate([1, 2, 25, *range(3, 25)])
    text = "date,hour,power" + "".join(f"\n2025-11-02,{hour},{index}" for index, hour in hours)
    assert limits(text, start="2025-11-02") == [[0, 1, 2, 3]]
    assert limits(text, start=17) == [[17, 18, 19, 20]]


def test_total_rows_and_letter_case_do_no_harm_to_scenarios(limits):
    text = "scenario,step,power\nCold,0,1\ncold,1,2\ncold,Total,3\nmax,0,3\nMAX,1,4\nTotal,,10"
    assert limits(text, lamp(2)) == [[1, 2], [3, 4]]


def period(moment, length):
    midnight = moment.replace(hour=0, minute=0, fold=0)
    return (moment.astimezone(UTC) - midnight.astimezone(UTC)) // length + 1


def by_end(moment, length):
    """By the clocks of the start."""
    return "{:02}:{:02}".format(*divmod(60 * moment.hour + moment.minute + length.seconds // 60, 60))


LAYOUTS = {
    "time": lambda at, _: at.isoformat(),
    "Zeitstempel": lambda at, _: f"{at:%d.%m.%Y %H:%M}",
    "Local Time": lambda at, _: f"{at:%m/%d/%Y %I:%M %p}",
    "Day,From": lambda at, _: f"{at:%d-%b-%y,%H:%M}",
    "Delivery Date,Interval Ending": lambda at, length: f"{at:%Y-%m-%d},{by_end(at, length)}",
    "Settlement Date,Settlement Period": lambda at, length: f"{at:%d/%m/%Y},{period(at, length)}",
    "MTU": lambda at, length: f"{at:%d.%m.%Y %H:%M} - {at + length:%d.%m.%Y %H:%M}",
    "year,month,day,hour,minute": lambda at, _: f"{at.year},{at.month},{at.day},{at.hour},{at.minute}",
    "serial": lambda at, _: f"{(at.replace(tzinfo=None) - datetime(1899, 12, 30)) / timedelta(days=1):.6f}",
    "epoch": lambda at, _: f"{at.timestamp():.0f}",
}
FAULTS = {
    "gap": "rows are missing",
    "repeat": "is repeated",
    "swap": "follows|is repeated",
    "empty": "is empty",
    "text": "is not a number",
}
CHANGES = {
    "Europe/London": ["03-30", "10-26"],
    "Europe/Amsterdam": ["03-30", "10-26"],
    "America/Chicago": ["03-09", "11-02"],
    "Australia/Sydney": ["04-06", "10-05"],
    "Asia/Kolkata": [],
}


@pytest.mark.parametrize("seed", range(150))
def test_a_random_layout_gives_the_series_back_or_names_its_fault(seed, limits):
    rng = np.random.default_rng(seed)
    header, name = rng.choice(list(LAYOUTS)), rng.choice(list(CHANGES))
    zone, length = ZoneInfo(name), timedelta(minutes=int(rng.choice([15, 30, 60])))
    middle = datetime.fromisoformat("2025-" + rng.choice([*CHANGES[name], "06-14"])).replace(tzinfo=zone)
    first, last = ((middle + timedelta(days)).astimezone(UTC) for days in (-2, 3))
    instants = [first + n * length for n in range((last - first) // length)]
    values = rng.permutation(len(instants))
    rows = [f"{LAYOUTS[header](at.astimezone(zone), length)},{n}" for at, n in zip(instants, values, strict=True)]

    hour, rows_in_step = int(rng.integers(5, 24)), int(rng.choice([1, 1, 2]))
    horizon = int(rng.integers(3, timedelta(hours=14) // length // rows_in_step + 1))
    starts = [instants.index((middle + timedelta(days, hours=hour)).astimezone(UTC)) for days in range(-2, 3)]
    windows = [range(at, at + horizon * rows_in_step) for at in starts if at + horizon * rows_in_step <= len(rows)]
    expected = [values[window].reshape(horizon, -1).min(axis=1).tolist() for window in windows]
    problem = lamp(horizon, rows_in_step * length.seconds // 60 if rows_in_step > 1 or rng.integers(2) else None)
    options = {"every": "day", "start": f"{hour}:00 {name}" if header == "epoch" else f"{hour}:00"}

    fault, day = rng.choice([None] * 3 + list(FAULTS)), rng.integers(len(windows) - 1)
    at = rng.choice(windows[day][:-1])
    label = rows[at].rpartition(",")[0]
    broken = {"gap": [], "repeat": [rows[at]] * 2, "empty": [f"{label},"], "text": [f"{label},n/a"]}
    rows[at : at + 2] = rows[at : at + 2][::-1] if fault == "swap" else [*broken.get(fault, [rows[at]]), rows[at + 1]]
    text = "\n".join([f"{header},power", *rows])
    with warnings.catch_warnings(record=True, action="always") as seen:
        if fault:
            with pytest.raises(InputError, match=FAULTS[fault]):
                limits(text, problem, **options)
            del expected[day]
        assert limits(text, problem, **options, skip_incomplete=bool(fault)) == expected
    assert len(seen) == bool(fault) + (rows_in_step > 1) + header.endswith("Ending")
