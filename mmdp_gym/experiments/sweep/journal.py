"""The results of a sweep so far: a line of JSON for each cell, on disk as soon as the cell is done."""

import json
import math
import os
from collections.abc import Iterable, KeysView
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mmdp_gym.errors import InputError
from mmdp_gym.experiments.result import Failure, Result
from mmdp_gym.experiments.sweep.cells import Cell


class _Entry(NamedTuple):
    result: Result
    timeout: float


class Journal:
    """Lines are only ever added, so the results of other grids and versions stay."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._entries: dict[str, _Entry] = {}
        try:
            lines = path.read_bytes().splitlines() if path.exists() else []
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        for line in lines:
            with suppress(ValueError, KeyError, TypeError):  # torn by a kill, or blank: that cell runs again
                entry = json.loads(line)
                self._entries[entry["key"]] = _Entry(Result.from_row(entry["result"]), entry["timeout"] or math.inf)

    def keys(self) -> KeysView[str]:
        """Of the cells that have a result."""
        return self._entries.keys()

    def result(self, cell: Cell) -> Result | None:
        """The cell's result, unless it timed out and may now take longer."""
        entry = self._entries.get(cell.key)
        if entry is None:
            return None
        may_take_longer = entry.timeout < (cell.timeout or math.inf)
        return None if entry.result.status == Failure.TIMED_OUT and may_take_longer else entry.result

    def forget(self, *statuses: Failure) -> None:
        """Let the cells with these statuses run again."""
        self._entries = {key: entry for key, entry in self._entries.items() if entry.result.status not in statuses}

    def forget_cells(self, cells: Iterable[Cell]) -> None:
        """Let these cells run again."""
        for cell in cells:
            self._entries.pop(cell.key, None)

    def add(self, cell: Cell, result: Result) -> None:
        """Put a result on disk."""
        line = json.dumps({"key": cell.key, "timeout": cell.timeout, "result": result.row()})
        try:
            with self._path.open("ab") as file:
                file.write(f"\n{line}".encode())  # the line break comes first, to close a line that a kill tore
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise InputError(f"cannot write {self._path}: {error.strerror}") from None
        self._entries[cell.key] = _Entry(result, cell.timeout or math.inf)
