"""Putting a STARK receipt's proof into it, so that it verifies offline."""

import json

from validator.mandates import Malformed
from validator.mandates.forms import parse_bytes32, parse_member
from validator.wallet import ValidatorClient
from validator.x402.receipts import stark
from validator.x402.receipts.report import InvalidReceipt
from validator.x402.receipts.wrappings import Cbor, unwrap


async def complete_receipt(receipt: str, validator: ValidatorClient) -> str:
    """Return the receipt with its proof attached, if its format has a proof.

    The proof is fetched from `validator`, and never from a URL that a merchant has supplied. Raises
    `InvalidReceipt`.
    """
    try:
        body, _ = unwrap(receipt)
        if not isinstance(body, Cbor) or not stark.is_ours(body.members):
            return receipt
        signed, proof = stark.decode(*body)
        hash = parse_member("proof_hash", parse_bytes32, signed["receipt_core"].get("proof_hash"))
        return json.dumps(stark.attach(signed, proof or await validator.proof(hash)))
    except Malformed as error:
        raise InvalidReceipt(str(error)) from None


def attach_proof(receipt: bytes, proof: bytes) -> str:
    """Raises `Malformed`."""
    body, _ = unwrap(receipt)
    if not isinstance(body, Cbor) or not stark.is_ours(body.members):
        raise Malformed("a receipt of this format takes no proof")
    return json.dumps(stark.attach(stark.decode(*body)[0], proof))
