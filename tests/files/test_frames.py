"""Data frames, Parquet and zipped CSV, wherever a table goes in."""

import sys
import zipfile
from datetime import time, tzinfo
from functools import partial
from io import BytesIO
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from mmdp_gym import AgentModel, Budget, InputError, Instantaneous, Problem
from mmdp_gym.errors import MissingExtraError
from mmdp_gym.files import read_limits, read_states, sizes
from mmdp_gym.files.sheets.sessions import read_session_table

LAMP = Problem([AgentModel([[[1.0]]], [[0]], [[0]])], 2, [Instantaneous("power", 1)])
HOURS = pd.date_range("2025-10-25", periods=73, freq="h", tz="Europe/Amsterdam")
SERIES = pd.Series(np.arange(73, dtype=np.float32) / 10, HOURS, name="power")


class Nameless(tzinfo):
    """As dateutil's zones, it has no offset without a date."""

    def utcoffset(self, _):
        return None


def zipped(**members):
    with zipfile.ZipFile(data := BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(f"{name}.csv", text)
    return data.getvalue()


FORMS = {
    "pandas": lambda frame: frame,
    "polars": lambda frame: pl.from_arrow(pa.table(frame)),
    "lazy": lambda frame: pl.from_arrow(pa.table(frame)).lazy(),
    "arrow": pa.table,
    "parquet": pd.DataFrame.to_parquet,
    "zip": lambda frame: zipped(table=frame.to_csv()),
}


@pytest.fixture(params=FORMS)
def converted(request, write):
    return lambda frame: write(table) if isinstance(table := FORMS[request.param](frame), bytes) else table


def evenings(table):
    return read_limits(table, LAMP, every="day", start="18:00").resources[0].limit_table.tolist()


@pytest.mark.parametrize("series", [SERIES, SERIES.tz_localize(None).rename_axis("when")], ids=["zoned", "naive"])
def test_limits_go_by_the_index(series, converted):
    expected = [[1.8, 1.9], [4.3, 4.4], [6.7, 6.8]]
    assert evenings(converted(series.to_frame())) == evenings(series) == evenings(series.rename(None)) == expected


@pytest.mark.parametrize("zone", ["Europe/Amsterdam", "+05:30", "-03:30"])
def test_times_that_arrow_holds_keep_their_zone(zone, write):
    instants = pa.array(np.arange("2025-10-24T22:30", "2025-10-28", 60, "datetime64[m]").astype("datetime64[s]"))
    table = pa.table({"time": instants.cast(pa.timestamp("s", zone)), "power": np.arange(len(instants))})
    pq.write_table(table, path := write(b""))
    backed = pd.read_parquet(path, dtype_backend="pyarrow")
    firsts = {"Europe/Amsterdam": [18, 43, 67], "+05:30": [14, 38, 62], "-03:30": [23, 47, 71]}[zone]
    start = "18:30" if "/" in zone else "18:00"
    for source in (table, path, backed, backed.set_index("time"), dict(backed.items())):
        limited = read_limits(source, LAMP, every="day", start=start)
        assert limited.resources[0].limit_table[:, 0].tolist() == firsts


AUTUMN = [moment.to_pydatetime().astimezone(ZoneInfo("Europe/Berlin")) for moment in HOURS.tz_convert("UTC")]


@pytest.mark.parametrize("first", [25, 26, 27, 28])
def test_a_datetime_keeps_its_fold(first):
    assert [moment.fold for moment in AUTUMN[25:29]] == [0, 0, 1, 0]
    table = {"time": AUTUMN, "power": range(len(AUTUMN))}
    assert read_limits(table, LAMP, start=AUTUMN[first], end=AUTUMN[first + 1]).limits.tolist() == [first, first + 1]
    next_day = 49 + AUTUMN[first].hour
    days = read_limits(table, LAMP, start=AUTUMN[first], every="day").resources[0].limit_table
    assert days[:, 0].tolist() == [first, next_day]


def test_series_in_a_dict_go_by_their_labels():
    table = SERIES.rename_axis("time").reset_index()
    assert evenings({"power": SERIES}) == evenings({"time": table.time, "power": table.power[::-1]}) == evenings(SERIES)


def test_a_pivot_table_has_a_row_for_each_day():
    days = pd.DataFrame(np.arange(48).reshape(2, 24), pd.date_range("2025-05-13", periods=2))
    assert evenings(days) == [[18, 19], [42, 43]]


def test_a_zone_that_has_no_name_is_not_dropped():
    with pytest.raises(InputError, match=r"^start: "):
        read_limits(SERIES, LAMP, every="day", start=time(18, tzinfo=Nameless()))


def test_a_fault_in_a_frame_names_its_row():
    with pytest.raises(InputError, match=r"^row 43, column 'power': the cell is empty"):
        evenings(SERIES.mask(np.arange(73) == 43))
    with pytest.raises(InputError, match="no header that names one of"):
        evenings(SERIES.rename("price"))


def test_packed_files_that_cannot_be_read_say_why(refusal, write, monkeypatch):
    read, parquet = partial(read_limits, problem=LAMP), SERIES.to_frame().to_parquet()
    assert "holds ['a.csv', 'b.csv']" in refusal(zipped(a="power", b="power"), read)
    assert "no Parquet file, or a damaged one" in refusal(parquet[:-20], read)
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(MissingExtraError, match="parquet extra"):
        read(write(parquet))


def repeated(rows, letters):
    return pa.DictionaryArray.from_arrays(np.zeros(rows, np.int32), ["x" * letters])


@pytest.mark.parametrize("shape", ["category", "text", "list", "record"])
def test_a_small_parquet_file_of_a_huge_table_is_refused(shape, refusal):
    notes = repeated(100_000, 50_000)
    if shape == "list":
        notes = pa.ListArray.from_arrays(np.arange(0, 100_001, 100, dtype=np.int32), notes)
    elif shape == "record":
        notes = pa.StructArray.from_arrays([notes], ["text"])
    table = pa.table({"power": np.ones(len(notes)), "note": notes})
    pq.write_table(table, data := BytesIO(), compression="zstd", store_schema=shape == "category")
    assert len(data.getvalue()) < 10_000
    assert "too large" in refusal(data.getvalue(), partial(read_limits, problem=LAMP))


@pytest.mark.parametrize(
    ("notes", "options"),
    [
        (["x" * 1000] * 1000, {"use_dictionary": False, "column_encoding": {"note": "DELTA_BYTE_ARRAY"}}),
        (pa.array([b"x" * 1000] * 1000, pa.binary(1000)), {}),
        ([[0] * 125] * 1000, {}),
    ],
    ids=["shared starts", "fixed width", "lists of numbers"],
)
def test_parquet_is_measured_as_it_is_once_decoded(notes, options, write, refusal, monkeypatch):
    pq.write_table(pa.table({"power": np.ones(1000), "note": notes}), data := BytesIO(), **options)
    read = partial(read_limits, problem=LAMP, columns="power", every=2)
    monkeypatch.setitem(sizes.MAX_SIZES, "bytes in a Parquet table, once decoded", 1_100_000)
    assert read(write(data.getvalue())).resources[0].limit_table.shape == (500, 2)
    monkeypatch.setitem(sizes.MAX_SIZES, "bytes in a Parquet table, once decoded", 900_000)
    assert "the limit is 900,000 bytes" in refusal(data.getvalue(), read)


def pair(states, names=("van", "bus")):
    stay, use = np.eye(len(states))[:, None], [[[0, 0]]] * len(states)
    agents = [AgentModel(stay, np.zeros((len(states), 1)), use, name=name, state_names=states) for name in names]
    return Problem(agents, 4, [Budget("fuel", 100), Budget("cash", 50)])


def starts(problem):
    return [agent.state_names[agent.initial_distribution.argmax()] for agent in problem.agents]


@pytest.mark.parametrize("form", [dict, pd.Series])
def test_labels_win_over_positions(form):
    rest = pair(["low", "full"]).remaining(1, form({"bus": "full", "van": "low"}), form({"cash": 40, "fuel": 5}))
    assert (starts(rest), rest.limits.tolist()) == (["low", "full"], [95, 10])
    assert starts(pair(["low", "full"]).remaining(1, form({1: "full", 0: "low"}))) == ["low", "full"]


def test_a_series_without_labels_is_a_list_and_a_row_of_use_goes_by_title():
    for library in (pd, pl):
        used = library.DataFrame({"cash": [40], "fuel": [5]})
        rest = pair(["low", "full"]).remaining(1, library.Series(["full", "low"]), used)
        assert (starts(rest), rest.limits.tolist()) == (["full", "low"], [95, 10])


@pytest.mark.parametrize("title", ["agent", None])
def test_states_go_by_the_index(title, converted):
    frame = pd.DataFrame({"state": ["full", "low"]}, pd.Index(["bus", "van"], name=title))
    assert read_states(converted(frame), pair(["low", "full"])).tolist() == [0, 1]


def test_a_name_that_looks_like_a_number_is_a_name(write):
    problem = pair(["1", "2", "3", "4"], names=["1", "0"])
    for table in (write("agent,state\n1.0,1.0\n0,3.0"), pd.DataFrame({"agent": [0, 1], "state": [3.0, 1.0]})):
        assert starts(problem.remaining(1, read_states(table, problem))) == ["1", "3"]
    with pytest.raises(InputError, match="has no state '0'"):
        read_states(write("state\n0\n1"), problem)


SESSIONS = """station,arrival,departure,kWh,stated departure
7,2025-05-13 08:00,2025-05-13 12:30,10.5,2025-05-13 12:00
8,2025-05-13 09:00,2025-05-14 00:00,3,
7,2025-05-13 12:30,2025-05-13 17:00,0.25,2025-05-13 18:00
"""


def test_sessions_in_any_form(converted, write):
    frame = pd.read_csv(write(SESSIONS), parse_dates=["arrival", "departure", "stated departure"], index_col="station")
    table = read_session_table(converted(frame))
    assert (table.station, table.kwh.tolist(), table.faults) == (["7", "8", "7"], [10.5, 3, 0.25], {})
    hours = (np.array(table.times[:3]) - pd.Timestamp("2025-05-13").timestamp()) / 3600
    np.testing.assert_array_equal(hours, [[8, 9, 12.5], [12.5, 24, 17], [12, np.nan, 18]])
