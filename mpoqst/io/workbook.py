"""Tables in .xlsx workbooks. Formulas are never evaluated; their stored results are read."""

import itertools
import warnings
from pathlib import Path
from typing import Any

from mpoqst._support.errors import InputError, blaming_input
from mpoqst.io.keys import SPREADSHEET_DIGITS
from mpoqst.io.options import Options, Reading, hint
from mpoqst.io.tables import MOST_LINES_BEFORE_HEADER, NumberCell, Rows, is_header, read_rows

_MOST_COLUMNS = 256
_MOST_ROWS = 2**20


def read_workbook(path: Path, options: Options) -> Reading:
    """The one sheet that holds a table, or the one named."""
    import openpyxl

    with path.open("rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
        # openpyxl raises whatever its XML parser or its own checks do.
        with blaming_input("the workbook is damaged", Exception):
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
            reading = read_rows(_rows(_chosen_sheet(book.worksheets, options.sheet)), options, "row")
    return reading._replace(format=f"{reading.format} (xlsx)")


def _chosen_sheet(sheets: list[Any], name: str | None) -> Any:
    titles = ", ".join(repr(sheet.title) for sheet in sheets)
    if name is not None:
        if not (named := [sheet for sheet in sheets if sheet.title == name]):
            raise InputError(f"no sheet is named {name!r}; there are {titles}")
        return named[0]
    heads = (itertools.islice(_rows(sheet), MOST_LINES_BEFORE_HEADER) for sheet in sheets)
    tables = [sheet for sheet, head in zip(sheets, heads) if any(is_header(cells) for _, cells in head)]
    if len(tables) > 1:
        raise InputError(f"several of the sheets {titles} hold a table; pick one with {hint('sheet')}")
    return (tables or sheets)[0]


def _rows(sheet: Any) -> Rows:
    sheet.reset_dimensions()  # some writers declare too few rows
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        if number > _MOST_ROWS:
            raise InputError(f"the sheet has more than the {_MOST_ROWS:,} rows that a workbook can hold")
        yield number, [_as_text(value) for value in values[:_MOST_COLUMNS]]


def _as_text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value)
    if abs(value) >= 10**SPREADSHEET_DIGITS:
        return NumberCell(f"{value:E}")
    return NumberCell(int(value) if value == int(value) else repr(value))
