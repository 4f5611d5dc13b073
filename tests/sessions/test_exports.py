"""Tables of sessions as systems export them: their layouts, their invalid rows, and the account of both."""

from datetime import UTC, datetime, time, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from mmdp_gym import InputError
from mmdp_gym.envs import fit_sessions
from session_support import HEAD, at_once, daily, delivered, table

GOOD = "B,{d} 08:00,{d} 12:00,7"
POSTS = "Post,Socket,Start Date,Start Time,End Date,End Time,Total kWh"
APART = {
    "station": ["Post", "Socket"],
    "arrival": ["Start Date", "Start Time"],
    "departure": ["End Date", "End Time"],
    "kwh": "Total kWh",
}


def account(source, **options):
    return fit_sessions(source, **{"limit": 1000, "charger_kw": 7} | options).account


def hours_of_charging(source, **options):
    _, days = fit_sessions(source, limit=1000, charger_kw=7, step_minutes=60, first_days=1, **options)
    return np.flatnonzero(at_once(days[0]).expected_use).tolist()


@pytest.mark.parametrize(
    ("row", "hours"),
    [
        ("51,1,{d:%d/%m/%Y},08:00,{d:%d/%m/%Y},12:00,14", [8, 9]),
        ("51,1,{d}T00:00:00,08:00,{d}T00:00:00,12:00,14", [8, 9]),
        ("51,1,{d:%m/%d/%Y} 12:00:00 AM,8:00 PM,{d:%m/%d/%Y} 12:00:00 AM,11:00 PM,14", [20, 21]),
        ("51,1,{d},1899-12-30 08:00,{d},1899-12-30 12:00,14", [8, 9]),
        ("51,1,{d:%Y%m%d},0.375,{d:%Y%m%d},0.5,14", [9, 10]),
        ("51,1,{d} 08:00,08:00,{d} 12:00,12:00,14", [8, 9]),
        ("51,1,{d},00:00,{d},24:00,14", [0, 1]),
    ],
)
def test_a_date_and_a_time_may_stand_apart(row, hours, csv):
    assert hours_of_charging(csv(daily(POSTS, row)), columns=APART) == hours


def test_a_date_that_contradicts_its_time_is_invalid(csv):
    with pytest.raises(InputError, match="4 with a time that is missing or cannot be read"):
        account(csv(daily(POSTS, "51,1,{d} 22:00,08:00,{d},12:00,14")), columns=APART)


def test_with_one_date_for_both_times_an_earlier_departure_is_on_the_next_day(csv):
    columns = {"arrival": ["Date", "From"], "departure": ["Date", "To"]}
    path = csv(daily("station,Date,From,To,kwh", "A,{d},22:00,01:00,21"))
    assert hours_of_charging(path, columns=columns, start="18:00", end="08:00") == [4, 5, 6]


def test_a_column_of_zones_that_both_times_share_is_no_date(csv):
    columns = {"arrival": ["In", "Zone"], "departure": ["Out", "Zone"]}
    head = "station,In,Out,Zone,kwh"
    path = csv(daily(head, "A,{d} 06:00,{d} 09:00,UTC,7"))
    assert hours_of_charging(path, columns=columns, zone="Europe/Oslo") == [8]
    with pytest.raises(InputError, match="a departure before the arrival"):
        account(csv(daily(head, "A,{d} 16:00,{d} 09:00,UTC,7")), columns=columns)


def test_a_station_may_be_a_post_and_its_socket(csv):
    path = csv(daily(POSTS, "51,1,{d},08:00,{d},12:00,7", "51,2,{d},09:00,{d},13:00,7", "7,,{d},09:00,{d},10:00,40"))
    powers = {51: 7, "7": 50}
    problem, _ = fit_sessions(path, limit=99, charger_kw=powers, columns=APART)
    assert [agent.name for agent in problem.agents] == ["51 / 1", "51 / 2", "7"]
    assert delivered(path, charger_kw=powers, columns=APART) == 54


@pytest.mark.parametrize(
    ("title", "cell"),
    [
        ("Énergie (Wh)", "7000"),
        ("energy_wh", "7000"),
        ("TotalWh", "7000"),
        ("Energy [MWh]", "0,007"),
        ("TotalkWh", "7"),
        ("What it took", "7 kWh"),
    ],
)
def test_the_unit_in_a_title_is_converted(title, cell, csv):
    path = csv(daily(f"station;arrival;departure;{title}", f"A;{{d}} 08:00;{{d}} 12:00;{cell}"))
    assert delivered(path, columns={"kwh": title}) == 7


def test_a_row_of_units_counts_and_several_energies_add_up(csv):
    path = csv(daily("station,arrival,departure,peak,night\n,,,Wh,kWh", "A,{d} 08:00,{d} 12:00,2500,4"))
    assert delivered(path, columns={"kwh": ["peak", "night"]}) == 6.5


def test_times_as_javascript_prints_them(csv):
    row = "A;{d:%a %b %d %Y} 08:00:00 GMT+0200 (CEST);{d:%a %b %d %Y} 12:00:00 GMT+0200 (CEST);7000"
    columns = {"station": "Borne", "arrival": "Début", "departure": "Fin", "kwh": "Énergie (Wh)"}
    assert hours_of_charging(csv(daily("Borne;Début;Fin;Énergie (Wh)", row)), columns=columns) == [8]


def test_utc_needs_a_zone(csv):
    path = csv(daily(HEAD, "A,{d} 15:00Z,{d} 19:00Z,14", "B,{d} 22:00Z,{d} 23:59Z,14"))
    assert delivered(path, start="06:00", end="20:00", zone="America/Los_Angeles") == 28
    with pytest.warns(UserWarning, match="50% .* outside the hours .* in UTC, and not moved; give zone="):
        assert delivered(path, start="06:00", end="20:00") == 14


@pytest.mark.parametrize("titles", [("UTCPlugIn", "UTCPlugOut"), ("start (GMT)", "end (GMT)"), ("inutc", "oututc")])
def test_a_title_may_say_utc(titles, csv):
    path = csv(daily("station,{},{},kwh".format(*titles), "A,{d} 06:00,{d} 09:00,21"))
    columns = dict(zip(["arrival", "departure"], titles, strict=True))
    assert hours_of_charging(path, columns=columns, zone="Europe/Amsterdam") == [8, 9, 10]


def test_a_zone_without_effect_gets_a_warning(csv):
    with pytest.warns(UserWarning, match="the zone Europe/Oslo had no effect"):
        assert hours_of_charging(csv(daily(HEAD, GOOD)), zone="Europe/Oslo") == [8]


@pytest.mark.parametrize(
    ("options", "hours"),
    [
        ({"zone": ZoneInfo("Europe/Oslo")}, [8]),
        ({"zone": timezone(timedelta(hours=3))}, [9]),
        ({"zone": UTC}, [6]),
        ({"start": "05:00 Europe/Oslo"}, [3]),
        ({"start": time(5, tzinfo=ZoneInfo("Europe/Oslo"))}, [3]),
        ({"start": "05:00+03:00"}, [4]),
        ({"start": "6pm", "end": "8am"}, [12]),
        ({"start": "midnight", "end": "24:00"}, [6]),
    ],
)
def test_zones_and_times_are_given_as_to_read_limits(options, hours, csv):
    assert hours_of_charging(csv(daily(HEAD, "A,{d} 06:00Z,{d} 09:00Z,7")), **options) == hours


def test_local_times_in_the_repeated_hour_keep_their_order(csv):
    rows = "A,2026-10-25 01:00,2026-10-25 02:50,7\nA,2026-10-25 02:00,2026-10-25 04:00,7"
    path = csv(f"{HEAD}\nA,2026-07-13 08:00,2026-07-13 12:00,7\n{rows}\nC,2026-10-25 02:50,2026-10-25 02:10,1.1")
    assert hours_of_charging(path, zone="Europe/Berlin") == [1, 3]
    assert account(path, zone="Europe/Berlin").kept == (4, 22.1)
    with pytest.raises(InputError, match="if the clocks went back then, give zone="):
        account(path)


@pytest.mark.parametrize(
    ("row", "cause", "kwh"),
    [
        ("A,{d} 09:00,,3", "no departure yet", 12),
        ("A,{d} 09:00,NULL,", "no departure yet", 0),
        (GOOD, "the same station, times and energy as another", 28),
        ("A,{d} 09:00,{d} 10:00,-0.2", "an energy that is negative or no number", -0.8),
        ("A,{d} 09:00,{d} 10:00,error", "an energy that is negative or no number", 0),
        ("A,{d} 10:00,{d} 09:00,1", "a departure before the arrival", 4),
        ("A,{d} 10:00,9999-12-31 23:59,1", "a stay of more than a year", 4),
        (",{d} 09:00,{d} 10:00,1", "no station", 4),
        ("A,{d},{d} 12:00,1", "a time that is missing or cannot be read", 4),
        ("A,2026-02-31 09:00,{d} 12:00,1", "a time that is missing or cannot be read", 4),
        ("A,{d} 09:00,{d} 10:75,1", "a time that is missing or cannot be read", 4),
        ("A,{d} 09:00,Mon 10:00,1", "a time that is missing or cannot be read", 4),
        ("A,{d} 09:00,{d} 10:00,7000", "far more energy than the station could deliver", 28_000),
        ("B,{d} 09:00,{d} 13:00,1", "an overlap at their station", 4),
        ("B,{d} 09:00,{d} 09:01,0", "an overlap at their station", 0),
    ],
)
@pytest.mark.filterwarnings("ignore:.* (left out|than charger_kw allows)")
def test_invalid_sessions_are_counted_and_may_be_skipped(row, cause, kwh, csv):
    path = csv(daily(HEAD, GOOD, row))
    with pytest.raises(InputError, match=rf"sessions.csv: .* 4 of 8: 4 with {cause} \(line 3.*skip_invalid=True"):
        account(path)
    assert account(path, skip_invalid=True).left_out == {f"sessions with {cause}": (4, pytest.approx(kwh))}
    assert delivered(path, skip_invalid=True) == 7


def test_sessions_of_unknown_energy_get_a_warning(csv):
    with pytest.warns(UserWarning, match="50% of the sessions are left out, and the table does not say"):
        account(csv(daily(HEAD, GOOD, "A,{d} 09:00,{d} 10:00,n/a")), skip_invalid=True)


def test_one_error_counts_every_kind(csv):
    with pytest.raises(InputError, match=r"12 of 16: 8 with no departure yet .*; 4 with the same station"):
        account(csv(daily(HEAD, GOOD, "A,{d} 09:00,,3", "C,{d} 09:00,,3", GOOD)))


def test_an_overlap_of_moments_is_trimmed(csv):
    path = csv(daily(HEAD, GOOD, "B,{d} 11:59:55,{d} 13:00,3"))
    with pytest.raises(InputError, match=r"4 with an overlap of moments.* by 5 s.*skip_invalid=True"):
        account(path)
    assert delivered(path, skip_invalid=True) == 10
    assert account(path, skip_invalid=True).trimmed == 4


def test_a_missed_unplugging_costs_one_session_and_not_all_that_follow():
    rows = [("A", 24 * day + 8, 24 * day + 12, 20) for day in range(9)]
    found = account(table(("A", 5, 150, 1), *rows), skip_invalid=True)
    assert (found.kept, list(found.left_out.values())) == ((9, 180), [(1, 1)])


def test_two_ports_must_be_stated(csv):
    path = csv(daily(HEAD, GOOD, "B,{d} 09:00,{d} 13:00,7"))
    with pytest.raises(InputError, match="give the number as ports="):
        account(path)
    assert delivered(path, ports=2) == 14


def test_at_two_ports_only_a_row_that_is_wholly_the_same_is_repeated(csv):
    assert delivered(csv(daily(f"{HEAD},card", f"{GOOD},1", f"{GOOD},2")), ports=2) == 14
    with pytest.raises(InputError, match="it repeats line 2"):
        account(csv(daily(HEAD, GOOD, GOOD)), ports=2)


@pytest.mark.parametrize("skip_invalid", [False, True])
def test_wh_without_a_unit_are_refused(skip_invalid, csv):
    rows = ["A,{d} 08:00,{d} 16:00,7000", "B,{d} 08:00,{d} 16:00,9000", "C,{d} 08:00,{d} 16:00,20"]
    with pytest.raises(InputError, match="7000 kWh cannot flow in 8 h at 7 kW"):
        account(csv(daily(HEAD.replace("kwh", "energy"), *rows)), skip_invalid=skip_invalid)


def test_stays_between_two_steps_get_a_warning(csv):
    path = csv(daily(HEAD, "A,{d} 08:00,{d} 12:00,25", "B,{d} 09:03,{d} 09:27,18"))
    with pytest.warns(UserWarning, match="18 kWh a day, .*lower step_minutes"):
        assert delivered(path, charger_kw=50) == 25


def test_energy_beyond_a_stations_power_gets_a_warning(csv):
    with pytest.warns(UserWarning, match="70% .* 33 kWh a day, more than"), pytest.warns(UserWarning, match="'rapid'"):
        assert delivered(csv(daily(HEAD, GOOD, "rapid,{d} 09:00,{d} 10:00,40"))) == 14


@pytest.mark.parametrize("kwh", [11, 30], ids=["kept", "skipped"])
def test_one_rapid_charger_in_a_large_car_park_gets_a_warning(kwh, csv):
    ordinary = [f"{station},{{d}} 08:00,{{d}} 16:00,40" for station in range(50)]
    with pytest.warns(UserWarning, match="1 station delivered more energy than charger_kw allows, most at 'rapid'"):
        found = account(csv(daily(HEAD, *ordinary, f"rapid,{{d}} 09:00,{{d}} 09:15,{kwh}")), skip_invalid=True)
    assert found.kept.kwh > 0.98 * found.total.kwh


def test_one_odd_session_at_a_busy_station_gets_no_warning():
    rows = [("A", 24 * day + 8, 24 * day + 16, 40) for day in range(9)]
    assert account(table(*rows, ("A", 20, 21, 14))).kept == (10, 367)


@pytest.mark.filterwarnings("ignore:.* than charger_kw allows")
def test_an_absurd_meter_reading_hides_no_other_loss(csv):
    text = daily(HEAD, GOOD, "B,{d} 14:00,{d} 16:00,5") + "\nB,2026-07-13 01:00,2026-07-13 02:00,4294967"
    with pytest.warns(UserWarning, match="1,073,741.75 kWh a day, .*; 5 kWh a day, outside the hours"):
        account(csv(text), skip_invalid=True, end="12:00")


def test_a_session_of_no_length_is_not_outside_the_hours(csv):
    found = account(csv(daily(HEAD, GOOD, "B,{d} 13:00,{d} 13:00,0")))
    assert found.left_out == {"before the first step at which the car is plugged in": (4, 0)}


def test_a_stated_departure_that_cannot_be_read_is_invalid(csv):
    with pytest.raises(InputError, match="the stated departure '17:00' needs a date"):
        account(csv(daily(f"{HEAD},stated departure", f"{GOOD},17:00")))


@pytest.mark.parametrize(("stray", "cause"), [(-1, "no departure yet"), (0.0, "no departure yet"), (60, "be read")])
def test_a_stray_number_among_unix_times_spoils_only_its_row(stray, cause):
    noon = datetime(2026, 7, 13, 12, tzinfo=UTC).timestamp()
    sessions = {"station": ["A", "B"], "arrival": [noon] * 2, "departure": [noon + 3600, stray], "kwh": [7, 0]}
    found = account(sessions, skip_invalid=True)
    assert (found.kept, [name.endswith(cause) for name in found.left_out]) == ((1, 7), [True])


def test_midnight_may_be_the_fraction_zero(csv):
    path = csv(daily(POSTS, "51,1,{d},0,{d},0.125,7", "51,1,{d},0.5,{d},0.75,7"))
    assert hours_of_charging(path, columns=APART) == [0, 12]


@pytest.mark.parametrize("times", ["2026-07-14 08:00:00,2026-07-14 12:00:00", "7/14/2026 8:00,46217.5"])
def test_dates_with_the_year_first_may_stand_among_others(times, csv):
    path = csv(f"{HEAD}\nA,7/12/2026 8:00,7/12/2026 9:00,1\nA,7/13/2026 8:00,7/13/2026 9:00,1\nA,{times},28")
    _, (day,) = fit_sessions(path, limit=7, charger_kw=7, first_days=2)
    assert (str(day.date), at_once(day).expected_value) == ("2026-07-14", 28)


def test_the_afternoon_as_it_is_written_in_spanish(csv):
    row = "A,{d:%d/%m/%Y} 2:00:00 p. m.,{d:%d/%m/%Y} 5:00:00 p.\xa0m.,14"
    assert hours_of_charging(csv(daily(HEAD, row))) == [14, 15]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            daily("row;Bay;Plugged;Unplugged;El", "1;A;{d} 08:00;{d} 12:00;7"),
            "'row', 'Bay', 'Plugged', 'Unplugged', 'El'.* columns=",
        ),
        (daily("Charging report,,,\nBay,In,Out,El", GOOD), "the titles are 'Bay', 'In', 'Out', 'El'"),
        (daily("station,arrival,departure,cost", GOOD), "0 columns for the kwh; .*'departure', 'cost'.* columns="),
        (daily(HEAD, "A,{d},{d} 12:00,7"), "'2026-07-13' needs a date and a time of day"),
        (daily(HEAD, "A,08:00,12:00,7"), "name both with columns="),
        (f"{HEAD}\nA,01/02/2025 08:00,01/02/2025 09:00,1", "be 2025-02-01 or 2025-01-02"),
        (daily(HEAD, "A,{d:%y-%m-%d} 08:00,{d:%y-%m-%d} 09:00,1"), "be 2013-07-26 or 2026-07-13"),
        (
            f"{HEAD}\nA,2026-12-07 08:00,2026-12-07 09:00,1\nA,13/07/2026 08:00,13/07/2026 09:00,1",
            "a spreadsheet may have swapped its day and month",
        ),
        (daily(HEAD, "A,{d} 08:00 PDT,{d} 09:00 PDT,1", "B,{d} 15:00 UTC,{d} 16:00 UTC,1"), "PDT' has no UTC offset"),
        (daily("station,arrival (UTC),departure,kwh", GOOD), "only one of .* is in UTC"),
        (daily(HEAD, "A,{d} 08:00Z,{d} 09:00Z,1", "A,{d} 12:00+01:00,{d} 13:00+01:00,1"), "one site's clocks"),
        (HEAD, "there are no sessions"),
    ],
)
def test_a_table_that_cannot_be_read_says_why(text, message, csv):
    with pytest.raises(InputError, match=message):
        account(csv(text))


def test_a_stored_time_may_be_midnight_but_a_written_date_is_not():
    departures = [datetime(2026, 3, 1, 10), datetime(2026, 3, 2, 2)]
    sessions = {"station": ["A", "A"], "departure": departures, "kwh": [7, 7]}
    assert hours_of_charging(sessions | {"arrival": [datetime(2026, 3, 1, 8), datetime(2026, 3, 2)]}) == [0]
    with pytest.raises(InputError, match="row 1: the arrival '2026-03-02' needs a date and a time of day"):
        account(sessions | {"arrival": ["2026-03-01 08:00", "2026-03-02"]})


def test_a_station_is_the_same_with_another_kind_of_space(csv):
    path = csv(daily(HEAD, "bay 7,{d} 08:00,{d} 09:00,7", "bay\xa07,{d} 10:00,{d} 11:00,7"))
    assert [agent.name for agent in fit_sessions(path, limit=7, charger_kw=7)[0].agents] == ["bay 7"]


def test_a_station_may_look_like_a_comment(csv):
    assert delivered(csv(daily(f"{HEAD}\n# exported on Monday", GOOD, "# 1,{d} 08:00,{d} 12:00,7"))) == 14


def test_a_worksheet_may_be_chosen(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "sites.xlsx") as book:
        for name, kwh in ("north", 3), ("south", 4):
            table(("A", 8, 12, kwh), ("A", 32, 36, kwh)).to_excel(book, sheet_name=name, index=False)
    assert delivered(path, worksheet="south") == 4


def test_the_account_in_words(csv):
    text = daily("Station ID,Start,End,Energy (Wh)", "B,{d} 06:00Z,{d} 10:00Z,20000", "A,{d} 09:00Z,,500")
    assert str(account(csv(f"{text}\nTotal,,,82000"), zone="Europe/Oslo", skip_invalid=True)).splitlines() == [
        "station     'Station ID'",
        "arrival     'Start'",
        "departure   'End'",
        "kwh         'Energy (Wh)', in Wh",
        "times       in UTC, moved to Europe/Oslo",
        "days        2 to fit on, and 2 recorded",
        "other rows  1",
        "",
        "     rows           kWh",
        "        8          82.0  in the table",
        "        4          80.0  kept",
        "        4           2.0  left out: sessions with no departure yet",
    ]
