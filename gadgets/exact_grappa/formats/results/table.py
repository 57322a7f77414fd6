"""Write a table of figures as CSV or JSON, for the commands `stats` and `coil`.

A cell may hold text from a scan or a file's name. A spreadsheet must never run that as a formula.
"""

import csv
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

Cell = str | int | float | None
Row = Mapping[str, Cell]

_DIGITS = 6
"""The maps are in single precision, so more significant digits would be noise."""
_FORMULA_STARTS = ("=", "+", "-", "@")


def write_table(path: Path, rows: Sequence[Row], as_json: bool = False) -> None:
    """Write one or more rows that all have the same columns, in UTF-8.

    Args:
        path: The file to write.
        rows: The cells of each row, by column. None, NaN and infinity give an empty cell.
        as_json: Whether to write a JSON list with an object for each row, in place of CSV.
    """
    rows = [{column: _rounded(cell) for column, cell in row.items()} for row in rows]
    if as_json:
        path.write_text(json.dumps(rows, indent=1) + "\n", "utf-8")
        return
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(rows[0])
        writer = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
        for row in rows:
            writer.writerow(
                _inert(cell) if isinstance(cell, str) else cell for cell in row.values()
            )


def _rounded(cell: Cell) -> Cell:
    if not isinstance(cell, float):
        return cell
    return float(f"{cell:.{_DIGITS}g}") if math.isfinite(cell) else None


def _inert(text: str) -> str:
    """Return text on one line, with an apostrophe before whatever could start a formula.

    Where the decimal mark is a comma, a spreadsheet starts a new cell after each semicolon.
    """
    one_line = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
    return ";".join(
        f"'{part}" if part.lstrip(' "').startswith(_FORMULA_STARTS) else part
        for part in one_line.split(";")
    )
