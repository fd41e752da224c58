"""Finding the request that the owner was shown, from the first digits of its id.

Only a whole id commits to its terms. A validator could find other terms with the same first digits,
so the ids that were listed are kept in the owner's folder and are searched first.
"""

import re
from collections.abc import Sequence

from validator.api.approvals import MAX_APPROVALS_LISTED, ApprovalInfo
from validator.files import read_text, write_atomically
from validator.mandates import Malformed
from validator.mandates.forms import quote
from validator.owner import approvals
from validator.owner.home import Home
from validator.owner.session import Owner
from validator.wallet import WalletError

_FILE = "listed-approvals.txt"
_MAX_BYTES = 128 * MAX_APPROVALS_LISTED
_ADVICE = "`canton-mandate approvals` lists the requests that wait."


def remember(home: Home, requests: Sequence[ApprovalInfo]) -> None:
    ids = [*dict.fromkeys([*(each.id for each in requests), *_remembered(home)])]
    write_atomically(home.path / _FILE, "".join(f"{id}\n" for id in ids[:MAX_APPROVALS_LISTED]))


def _remembered(home: Home) -> list[str]:
    path = home.path / _FILE
    return read_text(path, limit=_MAX_BYTES).split() if path.exists() else []


async def find(owner: Owner, given: str) -> ApprovalInfo:
    if not re.fullmatch("[0-9a-f]{4,64}", prefix := given.strip().lower()):
        raise Malformed(f"{quote(given)} is not 4 to 64 hex digits of an id. {_ADVICE}")
    ids = [id for id in _remembered(owner.home) if id.startswith(prefix)]
    ids = ids or [each.id for each in await approvals.waiting(owner) if each.id.startswith(prefix)]
    if not ids:
        raise WalletError(f"no request that waits has an id that starts with {prefix}. {_ADVICE}")
    if len(ids) > 1:
        raise Malformed(
            f"{len(ids)} ids start with {prefix}. Give more digits, from `approvals --json`."
        )
    return await approvals.read(owner, ids[0])
