"""A sweep's table on the disk. It grows a row at a time, and never replaces one with other values."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from lightning_mfg.runs import folder as files
from lightning_mfg.training.errors import writing

TABLE, FIGURE = "sweep.csv", "sweep.png"
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|-inf", re.IGNORECASE)


class TableFile:
    """Sweeps with the same first game and settings have the folders `base`, `base_2` and so on.

    Attributes:
        folder: The first of them whose table, if it has one, holds only the first of this sweep's values.
        folders: All of them. They share their runs.
    """

    _written: int
    _left: tuple[int, int] | None

    def __init__(self, base: Path, columns: Sequence[str], values: Sequence[Any]) -> None:
        self._base, self._columns, self._values = base, columns, [_cell(value) for value in values]
        self._choose()

    def write(self, rows: Sequence[dict[str, Any]]) -> None:
        """`rows` begin with those of the last call."""
        if self._stamp() != self._left:  # Another sweep, or the user, has written here since.
            self._choose()
        text = _lines([row[key] for key in self._columns] for row in rows[self._written :])
        with writing(path := self.folder / TABLE):
            if self._written:
                try:
                    with path.open("ab") as stream:
                        stream.write(text.encode())
                except PermissionError:  # On Windows, a spreadsheet has it open. The rows can wait.
                    if len(rows) == len(self._values):
                        raise
                    return
            else:
                files.discard(self.folder / FIGURE)
                files.write_text(path, _lines([self._columns]) + text)
        self._written, self._left = len(rows), self._stamp()

    def _choose(self) -> None:
        names = (self._base.name + f"_{number}" * (number > 1) for number in count(1))
        self.folder = next(folder for folder in map(self._base.with_name, names) if self._covers(folder))
        self.folders = [self._base, *self._base.parent.glob(f"{self._base.name}_*")]
        self._written, self._left = 0, self._stamp()

    def _covers(self, folder: Path) -> bool:
        if not (path := folder / TABLE).is_file():
            return True
        with suppress(OSError, ValueError, csv.Error), path.open(encoding="utf-8", newline="") as stream:
            header, *rows = csv.reader(stream)
            if header == [*map(_cell, self._columns)] and len(rows) <= len(self._values):
                return all(row and _same(row[0], x) for row, x in zip(rows, self._values, strict=False))
        return False

    def _stamp(self) -> tuple[int, int] | None:
        with suppress(OSError):
            return (found := (self.folder / TABLE).stat()).st_size, found.st_mtime_ns
        return None


def _lines(rows: Iterable[Iterable[Any]]) -> str:
    csv.writer(text := io.StringIO()).writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def _cell(value: Any) -> str:
    """Text that a spreadsheet would take for a formula gets an apostrophe before it."""
    text = "" if value is None else str(value)
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def _same(cell: str, other: str) -> bool:
    numbers = _NUMBER.fullmatch(cell) and _NUMBER.fullmatch(other)
    return float(cell) == float(other) if numbers else cell == other
