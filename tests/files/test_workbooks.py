import re
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, time, timedelta
from functools import partial
from io import BytesIO

import openpyxl
import pytest
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

from mmdp_gym import AgentModel, Instantaneous, Problem
from mmdp_gym.files import read_limits, sizes
from mmdp_gym.files.sheets.xlsx import Xlsx

POWER = Problem([AgentModel([[[1.0]]], [[0.0]], [[0.0]])], 3, [Instantaneous("power", 9)])
READ = partial(read_limits, problem=POWER)


def workbook(hidden=(), **worksheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in worksheets.items():
        page = book.create_sheet(name)
        page.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            page.append(row)
    book.save(data := BytesIO())
    return data.getvalue()


def table(times=(0, 1, 2), limits=(1.234, -2, 1e-7)):
    return [["Limits"], [], ["time", "Power (kW)"], *zip(times, limits, strict=True)]


def edited(data, old, new):
    with zipfile.ZipFile(BytesIO(data)) as source, zipfile.ZipFile(result := BytesIO(), "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    assert old not in result.getvalue()
    assert new in result.getvalue()
    return result.getvalue()


@pytest.mark.parametrize(
    "times",
    [
        [time(23), time(0), time(1)],
        [timedelta(hours=hours) for hours in (23, 24, 25)],
        [datetime(2026, 1, 20, 23), datetime(2026, 1, 20, 23, 59, 59, 997000), datetime(2026, 1, 21, 1)],
    ],
)
def test_cells_keep_their_values_and_times_their_order(times, write, refusal):
    assert READ(write(workbook(limits=table(times))), start="23:00").limits.tolist() == [1.234, -2, 1e-7]
    assert "line 5: the time" in refusal(workbook(limits=table(times[::-1])), READ)


@pytest.mark.parametrize("hours", [(24, 48, 72), (-1, 0, 1), (-48, -24, 0)])
def test_durations_keep_their_days_and_their_sign(hours, write, refusal):
    times = [timedelta(hours=hour) for hour in hours]
    assert READ(write(workbook(a=table(times)))).limits.tolist() == [1.234, -2, 1e-7]
    assert "line 5: the time" in refusal(workbook(a=table([times[0], *times[:2]])), READ)


def test_a_number_typed_as_text_does_not_change_the_stored_ones(write, refusal):
    assert READ(write(workbook(a=table(limits=[1.234, "0,5", "inf"])))).limits.tolist() == [1.234, 0.5, float("inf")]
    assert "'1,234' could mean" in refusal(workbook(a=table(limits=[2.5, "1,234", 1])), READ)


def test_a_formula_counts_as_its_last_value_and_is_refused_without_one(write, refusal):
    data = workbook(a=table(limits=[1, "=B4*2", 3]))
    assert "line 5, column 'Power (kW)': the cell is empty" in refusal(data, READ)
    empty = re.search(rb"<v ?/>|<v></v>", zipfile.ZipFile(BytesIO(data)).read("xl/worksheets/sheet1.xml"))[0]
    assert READ(write(edited(data, b"</f>" + empty, b"</f><v>2</v>"))).limits.tolist() == [1, 2, 3]


def test_a_placeholder_is_no_value_but_a_computed_zero_is(write, refusal):
    data = workbook(a=[*table(limits=[1, "=B4-1", 3]), ["Total", "=SUM(B4:B6)"]])
    empty = re.search(rb"<v ?/>|<v></v>", zipfile.ZipFile(BytesIO(data)).read("xl/worksheets/sheet1.xml"))[0]
    data = edited(data, b"B4-1</f>" + empty, b"B4-1</f><v>0</v>")
    assert re.search("line 5.* never computed; open .* save it", refusal(data, partial(READ, skip_incomplete=True)))
    assert READ(write(edited(data, b'fullCalcOnLoad="1"', b'iterate="0"'))).limits.tolist() == [1, 0, 3]


def test_what_openpyxl_would_warn_of_is_read_without_touching_the_filters(write, monkeypatch, recwarn):
    data = edited(workbook(a=table()), b"</sheetData>", b'</sheetData ><extLst><ext uri="x"/></extLst>')
    path = write(edited(data, b"cellStyle ", b"other "))
    with monkeypatch.context() as patch:
        for name in ("catch_warnings", "simplefilter", "filterwarnings"):  # each acts on all threads
            patch.delattr(warnings, name)
        with ThreadPoolExecutor(4) as pool:
            assert [problem.limits[1] for problem in pool.map(READ, [path] * 8)] == [-2] * 8
    assert not recwarn


def test_cells_far_to_the_right_take_no_memory(write, refusal):
    rows = [{"A": 7, "XFD": "checked"}] * 1050
    assert READ(write(workbook(a=[["power"], *rows])), every=3).resources[0].limit_table.shape == (350, 3)
    assert "cells in a worksheet's table" in refusal(workbook(a=[{"A": "power", "XFD": "note"}, *rows]), READ)


@pytest.mark.parametrize("epoch", [WINDOWS_EPOCH, MAC_EPOCH])
@pytest.mark.parametrize("iso_dates", [False, True])
def test_every_kind_of_cell_is_read_as_it_was_written(epoch, iso_dates):
    book = openpyxl.Workbook(iso_dates=iso_dates)
    book.epoch = epoch
    book.active.append([])
    book.active.append(["p", None, True, -3, 2.5e-7, datetime(2026, 1, 20, 23, 15), time(6, 30), "a_x0009_b", "#N/A"])
    book.save(data := BytesIO())
    ((line, texts),) = Xlsx(zipfile.ZipFile(data)).rows("Sheet")
    assert line == 2
    assert list(texts) == [0, 2, 3, 4, 5, 6, 7, 8]
    expected = ["p", "True", "-3", "2.5e-07", "2026-01-20 23:15", "06:30", "a\tb", "#N/A"]
    assert [text.replace("06:30:00", "06:30") for text in texts.values()] == expected


def test_shared_texts_and_cells_without_addresses_are_read(write):
    space = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
    kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"

    def links(**targets):
        found = (f'<Relationship Id="{kind}" Type="{kinds}/{kind}" Target="{to}"/>' for kind, to in targets.items())
        return f"<Relationships>{''.join(found)}</Relationships>"

    rows = "".join(f"<row><c/><c><v>{limit}</v></c></row>" for limit in (1, 2, 3))
    runs = "<r><t>po</t></r><r><rPr><b/></rPr><t>wer</t></r>"
    members = {
        "[Content_Types].xml": "",
        "_rels/.rels": links(officeDocument="/book/main.xml"),
        "book/_rels/main.xml.rels": links(worksheet="../page.xml", sharedStrings="texts.xml"),
        "book/main.xml": f'<workbook xmlns:r="{kinds}"><sheets><sheet name="a" r:id="worksheet"/></sheets></workbook>',
        "book/texts.xml": f"<sst {space}><si><t>x</t></si><si>{runs}<rPh><t>pauer</t></rPh></si></sst>",
        "page.xml": f'<worksheet {space}><sheetData><row><c/><c t="s"><v>1</v></c></row>{rows}</sheetData></worksheet>',
    }
    with zipfile.ZipFile(path := write(b""), "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    assert READ(path).limits.tolist() == [1, 2, 3]


def test_a_wrong_declared_size_cuts_nothing(write):
    assert READ(write(edited(workbook(a=table()), b'ref="A1:B6"', b'ref="A1:A1"'))).limits[1] == -2


def test_the_worksheet_is_the_one_with_limits_or_the_one_named(write, refusal):
    summer, winter = table(limits=[1, 2, 3]), table(limits=[4, 5, 6])
    path = write(workbook(["old"], about=[["power"], ["is in kW"]], old=summer, winter=winter))
    assert READ(path).limits.tolist() == [4, 5, 6]
    assert READ(path, worksheet="old").limits.tolist() == [1, 2, 3]
    both = workbook(summer=summer, winter=winter)
    assert "['summer', 'winter'] all hold such a table; choose one with --worksheet" in refusal(both, READ)
    assert "unknown worksheet 'wintre' (did you mean 'winter'?)" in refusal(both, partial(READ, worksheet="wintre"))
    assert "this is CSV" in refusal("power\n1\n2\n3", partial(READ, worksheet="winter"))


def test_other_and_damaged_workbooks_are_refused(refusal):
    data = workbook(a=table())
    assert ".xls workbook" in refusal(b"\xd0\xcf\x11\xe0\xa1\xb1", READ)
    strict = edited(data, b"schemas.openxmlformats.org/officeDocument/2006", b"purl.oclc.org/ooxml/officeDocument")
    assert "Strict Open XML" in refusal(strict, READ)
    assert "is empty" in refusal(workbook(a=[]), READ)
    assert "'#DIV/0!' is not a number" in refusal(workbook(a=table(limits=[1, "#DIV/0!", 3])), READ)
    for damaged in (data[:-30], edited(data, b"</sheetData>", b"</sheetDat>")):
        assert "no .xlsx workbook, or a damaged one" in refusal(damaged, READ)


@pytest.mark.parametrize(
    "limit", ["bytes in a workbook", "cells in a worksheet's table", "rows in a sheet", "limits in all scenarios"]
)
def test_the_size_limits_hold(limit, refusal, monkeypatch):
    monkeypatch.setitem(sizes.MAX_SIZES, limit, 2)
    assert f"the limit is 2 {limit}" in refusal(workbook(a=table()), READ)
