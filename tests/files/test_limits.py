import math
import re
from functools import partial

import pytest

from mmdp_gym import AgentModel, Budget, InputError, Instantaneous, Problem
from mmdp_gym.files import read_limits
from support import ROOT


def problem_with(*resources):
    return Problem([AgentModel([[[1.0]]], [[0.0]], [[[0.0] * len(resources)]])], 3, resources)


POWER = problem_with(Instantaneous("power", 9))
BOTH = problem_with(Instantaneous("power", 9), Budget("Wärme", 9))
CLEAN = (ROOT / "tests/fixtures/pumps.csv").read_text(encoding="utf-8")
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252", "cp850", "macroman")),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace(",", " , ").upper(),
        CLEAN.replace("\n", ",,\n,,,\n\n"),
        CLEAN.replace("power", '"Power\n(kW)"'),
        CLEAN.replace("2500.5", '"2,500.50"').replace("1500", "1.5E+03"),
        CLEAN.replace("2500.5", "", 2),
        CLEAN.replace("1.25", "\uff11\uff0e\uff12\uff15"),
        CLEAN.replace("Wärme\n", "Wärme\n,kW,kWh\n# from the grid operator\n"),
        CLEAN + "Total,1501.75,\nSource: a meter\n\x1a",
        "Power\n\n" + CLEAN,
        "Power, Wärme\n" + SEMICOLONS,
        "sep=;\n" + SEMICOLONS,
        ("Limits für Montag;;\r\n;;\r\n" + SEMICOLONS.replace("2500", "2.500").replace("1500", "1.500")).encode(
            "cp1252"
        ),
        SEMICOLONS.replace("2500", "2\xa0500"),
        "Wärme,note,power\n2500.5,evening peak,1.25\n,,1500\n,,.5",
        "step,power,Wärme\n3,0.5,\n1,1.25,2500.5\n2,1500,",
        ",power,Wärme\n0,1.25,2500.5\n1,1500,\n2,0.5,",
        "Stunde;power;Wärme\n23;1,25;2500,5\n0;1500\n1;0,5",
        "date,time,power,Wärme\n1/2/25,11:30 PM,1.25,2500.5\n1/3/25,12:00 AM,1500\n1/3/25,12:30 AM,0.5",
        "time,power,Wärme\n2025-10-26T02:30+02:00,1.25,2500.5\n2025-10-26T02:00+01:00,1500\n2025-10-26T02:30+01:00,.5",
    ],
    ids=range(28),
)
def test_every_form_reads_as_the_clean_file(content, write):
    assert read_limits(write(content), BOTH).limits.tolist() == [1.25, 1500, 0.5, 2500.5]


@pytest.mark.parametrize(
    ("content", "limits"),
    [
        ("power\n1,5\n2\n3,25", [1.5, 2, 3.25]),
        ("power\n1.234\n0\nInf", [1.234, 0, math.inf]),
        ("power\n-1.5\n\u22122\n-0", [-1.5, -2, 0]),
        ("t;power\n0;1,234\n1;2\n2;3", [1.234, 2, 3]),
        ("t;power\n0;1.234\n1;2.5\n2;3", [1.234, 2.5, 3]),
        ("t;power\n0;1.234\n1;2,5\n2;3", [1234, 2.5, 3]),
        ("t\tpower\n0\t1,234\n1\t0,125\n2\t3", [1.234, 0.125, 3]),
    ],
)
def test_the_decimal_mark_follows_from_the_whole_file(content, limits, write):
    assert read_limits(write(content), POWER).limits.tolist() == limits


@pytest.mark.parametrize(("name", "code_page"), [("мощность", "cp1251"), ("ciepło", "cp1250"), ("電力", "cp932")])
def test_the_code_page_is_the_one_in_which_the_names_match(name, code_page, write):
    problem = problem_with(Instantaneous("power", 9), Instantaneous(name, 9))
    path = write(f"{name.upper()};power\n1;4\n2;5\n3;6".encode(code_page))
    assert read_limits(path, problem).limits.tolist() == [4, 5, 6, 1, 2, 3]


def test_a_resource_without_a_column_keeps_its_limit(write):
    assert read_limits(write("power\n1\n2\n3"), BOTH).limits.tolist() == [1, 2, 3, 9]
    assert read_limits(write("wärme\n70"), BOTH).limits.tolist() == [9, 9, 9, 70]


GRID = "Zeitpunkt,rating,base load,power\n18:00,400,100,300\n19:00,400,150,250\n20:00,400,n/a,280"


def test_the_user_chooses_the_columns(write, refusal):
    assert "name the columns to read" in refusal(GRID, partial(read_limits, problem=BOTH))
    assert read_limits(write(GRID), BOTH, columns=["power"]).limits.tolist() == [300, 250, 280, 9]
    assert read_limits(write(GRID), BOTH, columns="power").limits.tolist() == [300, 250, 280, 9]
    both = {"power": "Rating", "Wärme": "Rating"}
    assert read_limits(write(GRID), BOTH, columns=both).limits.tolist() == [400] * 4


def test_a_chosen_column_must_exist(write, refusal):
    assert "no column 'Wärme'" in refusal(GRID, partial(read_limits, problem=BOTH, columns=["power", "Wärme"]))
    with pytest.raises(InputError, match="unknown resource 'rating'"):
        read_limits(write(GRID), BOTH, columns=["rating"])


def test_names_that_differ_only_in_case_stay_apart(write):
    problem = problem_with(Budget("mW", 9), Budget("MW", 9))
    assert read_limits(write("MW,mW\n1,2"), problem).limits.tolist() == [2, 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t;power\n0;1.234\n1;2\n2;3", "line 2, column 'power': '1.234' could mean 1.234 or 1234"),
        ('t,power\n0,2\n1,"1,234"\n2,3', "line 3, column 'power': '1,234' could mean"),
        ("power\n1,234\n2\n3", "line 2, .* could mean"),
        ("t;power\n0;1.5\n1;2,5\n2;3", "line 2, .*'1.5' but line 3, .*'2,5'; use one decimal mark"),
        ("t,power\n0,1,5\n1,2,5\n2,3", "line 2: this row has more cells than the header; with decimal commas"),
        ("t,power,note\n0,1,5\n1,2,5\n2,3", "column 3, 'note', has numbers"),
        ("t,power\n0,1\n1,\n2,3", "line 3, column 'power': the cell is empty"),
        ("power\n1\nNaN\n3", "line 3, .*'NaN' is not a number"),
        ("power\n1\n50%\n3", "'50%' is not a number"),
        ("power\n1\n10\xb2\n3", "is not a number"),
        ("power\n1\n2", "2 rows for 3 steps"),
        ("power\n1\n2\n3\n4", "4 rows for 3 steps"),
        ("time,power\nMon,1\nTue,2\nTotal,3", "2 rows for 3 steps"),
        ("power\n1\n2\n3\npower\n4\n5\n6", "7 rows for 3 steps"),
        ("power,Power\n1,1\n2,2\n3,3", "line 1: two columns are named 'power'"),
        ("Warme,power\n1,1\n2,2\n3,3", "column 1, 'Warme', is no resource .did you mean 'Wärme'"),
        ("heat,power\n1,1\n2,2\n3,3", "column 1, 'heat', has numbers but is neither a time nor one of the resources"),
        (
            "time,power,Wäme\n18:00,1,9 kWh\n19:00,2,\n20:00,3,",
            "column 3, 'Wäme', is no resource .did you mean 'Wärme'",
        ),
        ("Wärme limit,power\nup to 9,1\n,2\n,3", "column 1, 'Wärme limit', is no resource .did you mean 'Wärme'"),
        (
            "power,heat\n1,9 kWh\n2,9 kWh\n3,9 kWh",
            "column 2, 'heat', has amounts such as '9 kWh', and 'Wärme' has none",
        ),
        ("time,powr\n18:00,1\n19:00,2\n20:00,3", "no header .*'powr' could be 'power'"),
        ("power,Wärme\n1,5\n2,6\n3,5", "line 3, column 'Wärme': a budget is one number"),
        ("step,power\n0,1\n2,2\n3,3", "line 3: step '2' follows '0'; a step is missing or repeated"),
        ("step,power\n0,1\n1,2\n1,3", "line 4: step '1' follows '1'"),
        ("hour,power\n3,1\n2,2\n1,3", "line 3: the time '2' follows '3'; sort the rows"),
        ("time,power\n18:00,1\n20:00,2\n19:00,3", "line 4: the time '19:00' follows '20:00'"),
        ("date,power\n2025-01-02,1\n2025-01-01,2\n2025-01-03,3", "line 3: the time '2025-01-01' follows"),
        ("1\n2\n3", "line 1: found no header that names one of"),
        ("\n \n", "the file is empty"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused_with_its_cause(content, message, refusal):
    assert re.search(message, refusal(content, partial(read_limits, problem=BOTH)))
