"""Enrolments from a CSV file, as spreadsheets and people save one."""

import csv
import io
import re
import shlex
from collections.abc import Collection, Iterator
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from validator.api import EnrolmentRequest
from validator.files import first_fault, naming, read_text
from validator.mandates import Malformed
from validator.mandates.forms import quote
from validator.names import Names, is_name

MAX_CSV_BYTES = 4 * 1024 * 1024
MAX_ROWS = 10_000

_COLUMNS = "did", "controller", "party", "proof", "instrument", "requires", "ledger_user"
_DELIMITERS = ",;\t|"
_MAX_LINES_BEFORE_HEADER = 20
_MAX_COLUMNS_NAMED = 20
_DID = re.compile(r"\bdid:[a-z0-9]+:")


class BadRows(Malformed):
    """Every row that cannot be read, with the requests of the others."""

    def __init__(self, faults: list[str], requests: dict[str, EnrolmentRequest]) -> None:
        super().__init__("; ".join(faults))
        self.faults, self.requests = faults, requests


def read_enrolments(
    path: Path, *, update: bool = False, ignored: Collection[str] = (), names: Names | None = None
) -> dict[str, EnrolmentRequest]:
    """Return the requests, each under the key `line N: `.

    Raises `Malformed`, naming each line at fault.
    """
    ignored = {each.strip().lower() for each in ignored}
    if ours := ignored & {*_COLUMNS}:
        raise Malformed(f"the column {min(ours)} cannot be ignored. Remove it from the file")
    rows, header = _from_header(read_text(path, limit=MAX_CSV_BYTES), ignored)
    requests: dict[str, EnrolmentRequest] = {}
    faults: list[str] = []
    try:
        for line, cells in islice(rows, MAX_ROWS):
            try:
                values = _values(header, cells, ignored, names or Names())
                requests[f"line {line}: "] = EnrolmentRequest(update=update, **values)
            except ValidationError as error:
                faults.append(f"line {line}: {': '.join(first_fault(error, EnrolmentRequest))}")
            except Malformed as error:
                faults.append(f"line {line}: {error}")
        is_too_long = any(rows)
    except Malformed as error:  # Where the next row starts is not known.
        raise BadRows([*faults, str(error)], requests) from None
    if is_too_long:
        raise Malformed(f"it has more than {MAX_ROWS} rows. Enrol them from several files.")
    if faults:
        raise BadRows(faults, requests)
    if not requests:
        raise Malformed("it has a header and no rows")
    return requests


def _values(header: list[str], cells: list[str], ignored: set[str], names: Names) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for column, cell in zip_longest(header, cells, fillvalue=""):
        if not cell:
            continue
        if not column:
            raise Malformed(f"{quote(cell)} is under no heading")
        if column in ignored:
            if _DID.search(cell.partition("\n")[2]):
                raise Malformed(
                    f"a quotation mark under {quote(column)} is not closed, so the cell takes in"
                    " later rows"
                )
        elif column == "requires":
            values[column] = re.findall(r"[^\s,;|]+", cell)
        elif column in ("did", "controller", "party") and is_name(cell):
            with naming(column):
                named = names.get(cell)
            values[column] = (named.party if column == "party" else None) or named.identifier
        else:
            values[column] = cell
    return values


def _from_header(text: str, ignored: set[str]) -> tuple[Iterator[tuple[int, list[str]]], list[str]]:
    """The header is the first row with a cell `did`, which also shows the delimiter."""
    lines = io.StringIO(text, newline=None).readlines()
    for number, line in enumerate(lines[:_MAX_LINES_BEFORE_HEADER]):
        delimiter = max(_DELIMITERS, key=re.sub('"[^"]*"', "", line).count)
        _, cells = next(_rows([line], 0, delimiter), (0, [""]))
        header = [cell.lower() for cell in cells]
        if "did" not in header:
            if _DID.search(line):
                break  # Skipping this as a title would lose a row.
            continue
        with naming(f"line {number + 1}"):
            _check_columns([name for name in header if name and name not in ignored])
        return _rows(lines, number + 1, delimiter), header
    raise Malformed("no header row with a column `did` comes before the DIDs")


def _check_columns(header: list[str]) -> None:
    # A misspelt `controller` must not quietly leave every agent ungoverned.
    unknown = [name for name in dict.fromkeys(header) if name not in _COLUMNS]
    if unknown := unknown[:_MAX_COLUMNS_NAMED]:
        faults = ", and ".join(f"the column {quote(name)} is unknown" for name in unknown)
        options = " ".join(f"--ignore-column {shlex.quote(name[:80])}" for name in unknown)
        raise Malformed(
            f"{faults}. The columns are {', '.join(_COLUMNS)}. Correct a heading that is misspelt."
            f" To leave out what is only for people, add {options}"
        )
    if repeated := [name for name in _COLUMNS if header.count(name) > 1]:
        raise Malformed(f"the column {quote(repeated[0])} is repeated. Remove one of them.")


def _rows(lines: list[str], start: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield start + reader.line_num, cells
    except csv.Error as error:
        raise Malformed(f"line {start + reader.line_num}: {error}") from None
