"""An agent's side of an approval: asking its owner, and collecting the signed cart."""

from dataclasses import replace

from pydantic import ValidationError

from resolvers import ipfs
from validator.api.approvals import ApprovalRequest, ApprovalResult
from validator.files import first_fault
from validator.mandates import Instrument
from validator.wallet.errors import ApprovalDeclined, ApprovalPending, WalletError
from validator.wallet.mandate import Mandate
from validator.wallet.remote import Call


async def with_approval(
    call: Call,
    mandate: Mandate,
    receiver: str,
    amount: int,
    reason: str | None,
    instrument: Instrument | None,
) -> Mandate:
    """A payment that no approval would help keeps its mandate, so the certifier says why."""
    bundle = mandate.bundle() or b""
    try:
        request = ApprovalRequest(
            receiver=receiver,
            amount=amount,
            instrument=str(instrument) if instrument else None,
            reason=reason,
            meta=mandate.meta(ipfs.uri_of(bundle)),
            bundle=bundle.decode(),
        )
    except ValidationError as error:
        fault = ": ".join(first_fault(error, ApprovalRequest))
        raise WalletError(f"nothing was sent: {fault}. Mend that, and pay again.") from None
    result = await call(ApprovalResult, "/v1/approvals", request.model_dump_json().encode())
    if not result.approval:
        return mandate
    if result.approval.state == "declined":
        raise ApprovalDeclined(result.approval)
    if not result.bundle:
        raise ApprovalPending(result.approval)
    approved = Mandate.from_bundles(mandate.principal, [result.bundle.encode()])
    return replace(mandate, intent=mandate.intent or approved.intent, cart=approved.cart)
