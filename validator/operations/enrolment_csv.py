"""Enrolments from a CSV file, as spreadsheets and people save one."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path

from pydantic import ValidationError

from validator.api import EnrolmentRequest
from validator.files import first_fault, read_text
from validator.mandates import Malformed
from validator.mandates.forms import quote

MAX_CSV_BYTES = 4 * 1024 * 1024
MAX_ROWS = 10_000

_COLUMNS = "did", "controller", "party", "proof", "instrument", "requires", "ledger_user"
_DELIMITERS = ",;\t|"
_MAX_LINES_BEFORE_HEADER = 20


def read_enrolments(path: Path, *, update: bool = False) -> dict[str, EnrolmentRequest]:
    """The requests, under `line N: `. Raises `Malformed`, naming the line."""
    rows, header = _from_header(read_text(path, limit=MAX_CSV_BYTES))
    requests: dict[str, EnrolmentRequest] = {}
    for line, cells in rows:
        if len(requests) == MAX_ROWS:
            raise Malformed(f"it has more than {MAX_ROWS} rows")
        values: dict[str, object] = {"update": update}
        for place, cell in enumerate(cells):
            column = header[place] if place < len(header) else ""
            if cell and not column:
                raise Malformed(f"line {line}: {quote(cell)} is under no heading")
            if cell:
                values[column] = re.findall(r"[^\s,;|]+", cell) if column == "requires" else cell
        try:
            requests[f"line {line}: "] = EnrolmentRequest.model_validate(values)
        except ValidationError as error:
            fault = ": ".join(first_fault(error, EnrolmentRequest))
            raise Malformed(f"line {line}: {fault}") from None
    if not requests:
        raise Malformed("it has a header and no rows")
    return requests


def _from_header(text: str) -> tuple[Iterator[tuple[int, list[str]]], list[str]]:
    """The header is the first row with a cell `did`, which also shows the delimiter."""
    lines = io.StringIO(text, newline=None).readlines()
    for number, line in enumerate(lines[:_MAX_LINES_BEFORE_HEADER]):
        delimiter = max(_DELIMITERS, key=line.count)
        header = [cell.strip().strip('"').strip().lower() for cell in line.split(delimiter)]
        if "did" not in header:
            if re.search(r"\bdid:[a-z0-9]+:", line):
                break  # Skipping this as a title would lose a row.
            continue
        for name in filter(None, header):
            # A misspelt `controller` must not quietly leave every agent ungoverned.
            if name not in _COLUMNS or header.count(name) > 1:
                raise Malformed(
                    f"line {number + 1}: the column {quote(name)} is unknown or repeated;"
                    f" the columns are {', '.join(_COLUMNS)}"
                )
        return _rows(lines, number + 1, delimiter), header
    raise Malformed("no header row with a column `did` comes before the DIDs")


def _rows(lines: list[str], start: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield start + reader.line_num, cells
    except csv.Error as error:
        raise Malformed(f"line {start + reader.line_num}: {error}") from None
