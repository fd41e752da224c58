"""The owner's and the shop's accounts. Each step happens once, however often the sandbox starts."""

from validator.api import EnrolmentRequest
from validator.ledger import LedgerError, ReferenceToken
from validator.ledger.errors import Fault
from validator.ledger.reference_token import MINT
from validator.names import Identity
from validator.operations.enrol import enroll
from validator.owner import Home
from validator.runtime import Runtime

FIRST_FUNDS = "1000"

_ACTOR = "the sandbox"


async def open_accounts(runtime: Runtime, home: Home, *, owner: str, shop: str) -> None:
    """`owner` and `shop` are DIDs."""
    token = ReferenceToken(runtime.ledger, runtime.settings.instruments[0].instrument)
    identities = {
        "owner": Identity(did=owner, party=(party := await _open_account(runtime, token, owner))),
        "shop": Identity(did=shop, party=await _open_account(runtime, token, shop)),
    }
    await _mint_once(runtime, token, party)
    async with home.locked():
        names = home.names()
        names.identities = identities | names.identities
        names.write(home.names_file)


async def _open_account(runtime: Runtime, token: ReferenceToken, did: str) -> str:
    enrolment = await runtime.store.read(lambda tx: tx.enrolments.of_identity(did))
    enrolment = enrolment or await enroll(runtime, EnrolmentRequest(did=did), by=_ACTOR)
    await token.preapprove(enrolment.party)
    return enrolment.party


async def _mint_once(runtime: Runtime, token: ReferenceToken, party: str) -> None:
    """The simulator never forgets a command's id, so it refuses every repeat of this one."""
    rules = (await token.factory(MINT, {})).contract_id
    command = MINT.command(rules, owner=party, amount=FIRST_FUNDS, legId="first-funds")
    try:
        await runtime.ledger.submit(token.instrument.admin, [command], "first-funds")
    except LedgerError as error:
        if error.fault is not Fault.DUPLICATE:
            raise
