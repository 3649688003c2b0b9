"""Tables in .xlsx workbooks. Formulas are never evaluated; their stored results are read."""

import itertools
import warnings
from pathlib import Path
from typing import Any

from mpoqst._support.errors import InputError, blaming_input
from mpoqst.io.notation.keys import SPREADSHEET_DIGITS
from mpoqst.io.options import Options, Reading, hint
from mpoqst.io.tables.header import listed
from mpoqst.io.tables.layouts import HEAD_ROWS, find_header, read_rows
from mpoqst.io.tables.rows import NumberCell, Rows

_MOST_COLUMNS = 2100
_MOST_ROWS = 2**20


def read_workbook(path: Path, options: Options) -> Reading:
    """The one sheet that holds a table, or the one named."""
    import openpyxl

    with path.open("rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
        # openpyxl raises whatever its XML parser or its own checks do.
        with blaming_input("the workbook is damaged", Exception):
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
            sheet = _chosen_sheet(book.worksheets, options)
        reading = read_rows(_rows(sheet), options, "row")
    others = [other.title for other in book.worksheets if other is not sheet]
    notes = [f"the sheet {sheet.title!r} is read, and not {listed(others)}"] if others else []
    return reading._replace(format=f"{reading.format} (xlsx)", notes=(*notes, *reading.notes))


def _chosen_sheet(sheets: list[Any], options: Options) -> Any:
    name = options.sheet
    titles = ", ".join(repr(sheet.title) for sheet in sheets)
    if name is not None:
        if not (named := [sheet for sheet in sheets if sheet.title == name]):
            raise InputError(f"no sheet is named {name!r}; there are {titles}")
        return named[0]
    heads = ([cells for _, cells in itertools.islice(_rows(sheet), HEAD_ROWS)] for sheet in sheets)
    tables = [sheet for sheet, head in zip(sheets, heads) if find_header(head, options)]
    if len(tables) > 1:
        raise InputError(f"several of the sheets {titles} hold a table; pick one with {hint('sheet')}")
    return (tables or sheets)[0]


def _rows(sheet: Any) -> Rows:
    with blaming_input("the workbook is damaged", Exception):
        sheet.reset_dimensions()  # some writers declare too few rows
        for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
            if number > _MOST_ROWS:
                raise InputError(f"the sheet has more than the {_MOST_ROWS:,} rows that a workbook can hold")
            if any(value is not None for value in values[_MOST_COLUMNS:]):
                raise InputError(f"row {number} has over {_MOST_COLUMNS:,} columns; save the sheet as CSV")
            yield number, [_as_text(value) for value in values[:_MOST_COLUMNS]]


def _as_text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value)
    if abs(value) >= 10**SPREADSHEET_DIGITS:
        return NumberCell(f"{value:E}")
    return NumberCell(int(value) if value == int(value) else repr(value))
