"""The cells of an .xlsx file, which is a zip archive of XML. A formula counts as the value that was last computed.

openpyxl's `load_workbook` does not serve here. It warns of styles and extensions that it could not save again, and
warnings can only be silenced for all threads at once. It also needs a second pass to tell a formula from its value.
"""

import posixpath
import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import NamedTuple
from xml.etree.ElementTree import Element, fromstring, iterparse
from zipfile import ZipFile

from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format
from openpyxl.utils import column_index_from_string
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_ISO8601

from mmdp_gym.errors import InputError
from mmdp_gym.files.sheets.sheet import UNCOMPUTED, cell_text
from mmdp_gym.files.sizes import check_size

_MAIN = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"
_ROW, _CELL, _VALUE, _FORMULA, _INLINE_TEXT = (f"{_MAIN}{tag}" for tag in ("row", "c", "v", "f", "is"))
_LINK_ID = "{http://schemas.openxmlformats.org/officeDocument/2006/relationships}id"
_TRUE = ("1", "true")
_ESCAPE = re.compile(r"_x(00[0-9A-Fa-f]{2})_")
# Spreadsheets count days from 1900 or 1904, so a lower number with a date's format is a duration.
_FIRST_DATE = 1462
_LAST_DATE = 1_000_000


class Worksheet(NamedTuple):
    member: str
    """Its file in the archive."""
    is_visible: bool


class _Link(NamedTuple):
    kind: str
    member: str


class Xlsx:
    """An open workbook, with its `worksheets` by name."""

    def __init__(self, archive: ZipFile) -> None:
        check_size("bytes in a workbook", sum(member.file_size for member in archive.infolist()))
        if b"purl.oclc.org/ooxml" in archive.read("_rels/.rels"):
            raise InputError("this is Strict Open XML; save it as an ordinary Excel Workbook (.xlsx), or as CSV")
        self._archive = archive
        main = next(link.member for link in self._links("").values() if link.kind == "officeDocument")
        book = fromstring(archive.read(main))
        links = self._links(main)
        self.worksheets: dict[str, Worksheet] = {}
        for page in book.iterfind("{*}sheets/{*}sheet"):
            if (link := links.get(page.get(_LINK_ID, ""))) and link.kind == "worksheet":
                self.worksheets[page.attrib["name"]] = Worksheet(link.member, page.get("state", "visible") == "visible")
        member_of = {link.kind: link.member for link in links.values() if link.member in archive.namelist()}
        self._texts = self._shared_texts(member_of["sharedStrings"]) if "sharedStrings" in member_of else []
        self._date_styles = _date_styles(fromstring(archive.read(member_of["styles"]))) if "styles" in member_of else ()
        self._epoch: datetime = MAC_EPOCH if _is_set(book, "workbookPr", "date1904") else WINDOWS_EPOCH
        # A program that cannot compute a formula stores nothing or 0, and asks the spreadsheet to compute on opening.
        self._has_placeholders = _is_set(book, "calcPr", "fullCalcOnLoad")

    def rows(self, worksheet: str) -> Iterator[tuple[int, dict[int, str]]]:
        """For each row that is not blank, its number and the texts of its filled cells, by column from 0."""
        line = 0
        for row in self._elements(self.worksheets[worksheet].member, _ROW):
            line = int(float(row.get("r", line + 1)))
            column = 0
            texts = {}
            for cell in row.findall(_CELL):
                address = cell.get("r")
                column = column_index_from_string(address.rstrip("0123456789")) if address else column + 1
                if text := self._text(cell):
                    texts[column - 1] = text
            if texts:
                yield line, texts

    def _text(self, cell: Element) -> str:
        kind = cell.get("t", "n")
        stored = cell.findtext(_VALUE)
        if kind == "inlineStr":
            stored = "".join(map(_joined_runs, cell.findall(_INLINE_TEXT)))
        if kind != "str" and cell.find(_FORMULA) is not None:
            is_placeholder = self._has_placeholders and stored in ("0", "0.0")
            if is_placeholder or not stored:
                return UNCOMPUTED
        if not stored:
            return ""
        if kind == "n":
            return cell_text(self._number(stored, int(cell.get("s") or 0)))
        if kind == "s":
            return self._texts[int(stored)]
        if kind == "b":
            return cell_text(stored in _TRUE)
        return cell_text(from_ISO8601(stored) if kind == "d" else stored)

    def _number(self, stored: str, style: int) -> float | datetime | timedelta:
        number = int(stored) if stored.lstrip("-").isdecimal() else float(stored)
        if style not in self._date_styles or not abs(number) < _LAST_DATE:
            return number
        return timedelta(number) if number < _FIRST_DATE else self._epoch + timedelta(number)

    def _links(self, member: str) -> dict[str, _Link]:
        """What a member refers to, by id. The archive as a whole has the empty name."""
        folder, name = posixpath.split(member)
        links = {}
        for link in fromstring(self._archive.read(posixpath.join(folder, "_rels", f"{name}.rels"))):
            target = posixpath.normpath(posixpath.join(folder, link.attrib["Target"]))
            links[link.attrib["Id"]] = _Link(posixpath.basename(link.attrib["Type"]), target.lstrip("/"))
        return links

    def _shared_texts(self, member: str) -> list[str]:
        return [cell_text(_joined_runs(entry)) for entry in self._elements(member, f"{_MAIN}si")]

    def _elements(self, member: str, tag: str) -> Iterator[Element]:
        """One at a time, so that a long worksheet is never in memory as a whole."""
        with self._archive.open(member) as file:
            for _, element in iterparse(file):
                if element.tag == tag:
                    yield element
                    element.clear()


def _is_set(book: Element, tag: str, option: str) -> bool:
    return any(element.get(option) in _TRUE for element in book.iterfind(f"{{*}}{tag}"))


def _joined_runs(text: Element) -> str:
    """A text may come in runs of different fonts. Its guide to pronunciation is no part of it."""
    runs = [*text.iterfind(f"{_MAIN}t"), *text.iterfind(f"{_MAIN}r/{_MAIN}t")]
    return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), "".join(run.text or "" for run in runs))


def _date_styles(styles: Element) -> set[int]:
    """The numbers of the cell styles that show a date, a time or a duration."""
    codes = dict(BUILTIN_FORMATS)
    for own in styles.iterfind("{*}numFmts/{*}numFmt"):
        codes[int(own.attrib["numFmtId"])] = own.attrib["formatCode"]
    formats = (int(style.get("numFmtId", 0)) for style in styles.iterfind("{*}cellXfs/{*}xf"))
    return {style for style, number in enumerate(formats) if is_date_format(codes.get(number, ""))}
