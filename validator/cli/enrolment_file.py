"""Reading an enrolment CSV for `enroll`, and reporting every row that is wrong."""

import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from resolvers import Unavailable
from validator.api import EnrolmentRequest
from validator.cli import discovery
from validator.cli.common import BROKEN, fail, opened, say
from validator.ledger import LedgerError
from validator.mandates import Malformed
from validator.operations.enrol import Refusals, enroll_all
from validator.operations.enrolment_csv import BadRows, read_enrolments
from validator.runtime import SettingsError
from validator.store import StoreError


def report_faults(file: Path, faults: list[str], status: int) -> NoReturn:
    for fault in sorted(faults, key=lambda each: int(re.findall(r"\d+", each)[0])):
        say(f"error: {file}: {fault}", err=True)
    rows = "that row" if len(faults) == 1 else f"those {len(faults)} rows"
    fail("nobody was enrolled", status, advice=f"Correct {rows}, and run the command again.")


async def read_requests(
    file: Path, config: Path, *, update: bool, ignored: Collection[str]
) -> dict[str, EnrolmentRequest]:
    """If some rows cannot be read, the rest are still checked, so that one run finds all."""
    try:
        return read_enrolments(file, update=update, ignored=ignored, names=discovery.names())
    except BadRows as error:
        faults, readable = error.faults, error.requests
    except Malformed as error:
        raise Malformed(f"{file}: {error}") from None
    # Whatever stops this check is reported by the next run, and must not hide the known faults.
    with suppress(LedgerError, SettingsError, StoreError, Unavailable):
        try:
            async with opened(config) as runtime:
                await enroll_all(runtime, readable, only_check=True)
        except Refusals as error:
            faults += error.faults
    report_faults(file, faults, BROKEN)
