"""Row numbers are never content, a row with data is never a comment, and readings that compete are both named."""

from datetime import timedelta
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from mmdp_gym import AgentModel, InputError, Instantaneous, Problem
from mmdp_gym.files import read_limits, read_states
from mmdp_gym.rl import estimate_agent

HOUR = timedelta(hours=1)
TIMES = pd.date_range("2026-03-02", periods=48, freq="h")
POWER = 100 + np.arange(48)
EVENINGS = [[116, 117, 118, 119], [140, 141, 142, 143]]


def limits(source, step_length=None, **options):
    problem = Problem([AgentModel([[[1.0]]], [[0]], [[0]])], 4, [Instantaneous("power", 1)], step_length=step_length)
    return read_limits(source, problem, **options).resources[0].limit_table.tolist()


@pytest.mark.parametrize("title", [0, 1, 7, 2026])
@pytest.mark.parametrize("first_row", [0, 5])
@pytest.mark.parametrize("heading", ["", "Limits;\n"])
def test_a_title_that_is_a_number_is_not_found_among_the_rows(title, first_row, heading, write):
    values = [40.5, title, 42.5, 43.5]
    frame = pd.DataFrame({title: values * 3}, first_row + np.arange(12))
    assert limits(write(heading + frame.to_csv(sep=";")), columns={"power": str(title)}, every=4) == [values] * 3


@pytest.mark.parametrize("first_column", ["time", "0"])
def test_an_amount_that_equals_the_title_is_no_header(first_column, write):
    text = f"Meter,3\n\n{first_column},3\n1,3\n2,5\n3,3\n4,6" if first_column == "time" else "0,3\n1,3\n2,5\n3,3\n4,6"
    assert limits(write(text), columns={"power": "3"}) == [[3, 5, 3, 6]]


def test_a_row_number_does_not_stand_in_for_a_missing_title(refusal):
    text = pd.DataFrame({"load": POWER}).to_csv()
    assert "found no header that names one of ['3']" in refusal(text, partial(limits, columns={"power": "3"}, every=4))


DATES = TIMES.strftime("%Y-%m-%d")
LAYOUTS = {
    "date and time": {"Date": DATES, "Time": TIMES.strftime("%H:%M"), "power": POWER},
    "stamp": {"when": TIMES.astype(str), "power": POWER},
    "clock": {"Time": TIMES.strftime("%H:%M"), "power": POWER},
    "period": {"Date": DATES, "Period": TIMES.hour + 1, "power": POWER},
    "serial": {"Zeitstempel": 46083 + np.arange(48) / 24, "power": POWER},
    "wide": {"date": DATES[::24]} | {f"{hour:02}:00": POWER[hour::24] for hour in range(24)},
}
WITH_ROW_NUMBERS = {
    "frame": lambda frame: frame,
    "csv": pd.DataFrame.to_csv,
    "parquet": pd.DataFrame.to_parquet,
    "reset": lambda frame: frame.reset_index().to_csv(),
    "saved twice": lambda frame: frame.rename_axis("Unnamed: 0").reset_index().to_csv(),
    "id": lambda frame: frame.to_csv(index_label="ID"),
}


@pytest.mark.parametrize("form", WITH_ROW_NUMBERS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_row_numbers_change_nothing(layout, form, write):
    frame = pd.DataFrame(LAYOUTS[layout])
    rows = np.arange(len(frame))
    for numbers in (rows + 1, rows + 40_000, rows[::-1] * 3, rows % 24 + 40_000):
        table = WITH_ROW_NUMBERS[form](frame.set_axis(numbers))
        source = table if form == "frame" else write(table)
        assert limits(source, HOUR, every="day", start="16:00") == EVENINGS


def test_row_numbers_alone_count_the_rows():
    frame = pd.DataFrame({"power": POWER}, np.arange(48) + 40_000)
    assert limits(frame[:4], HOUR) == [[100, 101, 102, 103]]
    assert limits(frame, start=40_016) == EVENINGS[:1]
    with pytest.raises(InputError, match="every day needs a column of dates"):
        limits(frame, every="day")


def test_row_numbers_in_the_last_column_are_told_from_amounts_without_a_title():
    frame = pd.DataFrame(LAYOUTS["date and time"] | {"": np.arange(48) + 40_000})
    assert limits(frame, HOUR, every="day", start="16:00") == EVENINGS
    with pytest.raises(InputError, match="column 4, '', has numbers"):
        limits(frame.assign(**{"": POWER % 7}), every="day")


def test_numbers_that_start_again_each_day_are_its_periods():
    frame = pd.DataFrame({"#": TIMES.hour + 1, "date": DATES, "power": POWER})
    assert limits(frame, HOUR, every="day", start="16:00") == EVENINGS


def test_a_row_number_makes_no_step_of_units_or_of_a_blank_row(write):
    text = ",time,power\n0,,kW\n1,18:00,1\n2,19:00,2\n3,,\n4,20:00,3\n5,21:00,4\nTotal,,10"
    assert limits(write(text)) == [[1, 2, 3, 4]]


def test_numbers_under_an_unknown_title_yield_to_times_and_are_refused_without_them(write, refusal):
    frame = pd.DataFrame({"Satz": np.arange(48) + 46_023} | LAYOUTS["date and time"])
    assert limits(frame, HOUR, every="day", start="16:00") == EVENINGS
    text = frame[["Satz", "power"]][:4].to_csv(index=False)
    assert "could hold row numbers from 46023 or dates from 2026-01-01" in refusal(
        text, partial(limits, step_length=HOUR)
    )
    for source, step_length in [(text, None), (text.replace("Satz", "index"), HOUR)]:
        assert limits(write(source), step_length) == [[100, 101, 102, 103]]
    assert limits(write(text.replace("Satz", "date")), 24 * HOUR, start="2026-01-01") == [[100, 101, 102, 103]]


def test_two_tables_in_one_sheet_are_both_named(write, refusal):
    winter = "\nWinter\ntime,power\n1,5\n2,6\n3,7\n4,8"
    assert "line 9: this could be the header, and so could line 2" in refusal(
        f"Summer\npower\n1\n2\n3\n4\n{winter}", limits
    )
    assert limits(write(f"power\nis in kW\n{winter}")) == [[5, 6, 7, 8]]


def team(*names):
    stay = np.eye(3)[:, None]
    agents = [
        AgentModel(stay, np.zeros((3, 1)), np.zeros((3, 1)), name=name, state_names=list("abc")) for name in names
    ]
    return Problem(agents, 2, [Instantaneous("power", 1)])


@pytest.mark.parametrize("title", ["", "index", "Unnamed: 0"])
def test_row_numbers_are_no_names_of_agents(title, write):
    text = pd.DataFrame({"state": list("abc")}).to_csv(index_label=title)
    assert read_states(write(text), team("2", "0", "1")).tolist() == [0, 1, 2]


@pytest.mark.parametrize("name", ["agent", None])
def test_a_range_that_parquet_keeps_apart_is_the_index(name, write):
    frame = pd.DataFrame({"state": list("bca")}, pd.RangeIndex(2, -1, -1, name=name))
    for table in (frame, pa.table(frame), write(frame.to_parquet())):
        assert read_states(table, team("x", "y", "z")).tolist() == [0, 2, 1]
    assert read_states(pa.table(frame).slice(1), team("x", "y")).tolist() == [2, 0]


def test_a_range_of_steps_in_parquet_sorts_limits_and_times_a_log(write):
    steps = pd.RangeIndex(3, -1, -1, name="step")
    assert limits(write(pd.DataFrame({"power": [1, 2, 3, 4]}, steps).to_parquet())) == [[4, 3, 2, 1]]
    log = pd.DataFrame({"state": 0, "action": 0, "next_state": 0, "reward": [1, 2, 3, 4], "use": 0}, steps)
    assert estimate_agent(write(log.to_parquet())).rewards.ravel().tolist() == [4, 3, 2, 1]


def test_a_name_may_start_as_a_comment_does(write):
    rows = [f"{name},{power}" for name in ("# 1", "## hot day", "B") for power in (1, 2, 3, 4)]
    assert limits(write("\n".join(["scenario,power", "# in kW, of course", *rows, "####"]))) == [[1, 2, 3, 4]] * 3
    states = write("agent,state\n# by hand, at noon\n# 2,c\n# 1,b")
    assert read_states(states, team("# 1", "# 2")).tolist() == [1, 2]
    log = write("state,action,next_state,reward,use\n# 1,0,B,5,0\nB,0,# 1,7,0")
    assert estimate_agent(log, initial_state="B").rewards.ravel().tolist() == [5, 7]


@pytest.mark.parametrize(
    "text",
    [
        "time,power\n17:00,9\n# 18:00,1\n19:00,2\n20:00,3\n21:00,4",
        "time,power\n17:00,9\n########,1\n19:00,2\n20:00,3\n21:00,4",
        "power\n9\n########\n2\n3\n4",
    ],
)
def test_data_behind_a_comment_mark_is_not_dropped(text, refusal):
    message = refusal(text, partial(limits, every=4))
    assert "line 3" in message
    assert "could start a comment or a row of data" in message


@pytest.mark.parametrize(("rows", "pattern"), [(2, "every second row is empty"), (4, "only one row in 4 has a figure")])
@pytest.mark.parametrize("skip", [False, True])
def test_figures_on_a_finer_grid_name_both_readings(rows, pattern, skip):
    frame = pd.DataFrame({"power": np.where(np.arange(48) % rows, np.nan, 50)}, TIMES)
    with pytest.raises(InputError, match=f"{pattern}. Either a figure holds until the next, or those between are miss"):
        limits(frame, every="day", start="16:00", skip_incomplete=skip)
