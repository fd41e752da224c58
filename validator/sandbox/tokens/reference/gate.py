"""The gate, as in `daml/gate`."""

from collections.abc import Callable

from validator.ledger import decisions
from validator.sandbox.engine import Payload, Scope
from validator.sandbox.errors import abort


def decide(
    scope: Scope, argument: Payload, certify: Callable[[], Payload], reject: Callable[[], Payload]
) -> Payload:
    context = argument["extraArgs"]["context"]["values"]
    if context.get(decisions.DECISION) == ("AV_Text", "reject"):
        return reject()
    if context.get(decisions.DECISION) != ("AV_Text", "certify"):
        raise abort(f"{decisions.DECISION} must be certify or reject")
    if deadline := context.get(decisions.VALID_UNTIL):
        if deadline[0] != "AV_Time":
            raise abort(f"{decisions.VALID_UNTIL} must be a time")
        scope.require_before("valid-until", deadline[1])
    return certify()


def at_gate(prefix: str, admin: list[str]) -> list[tuple[tuple[str, Payload], list[list[str]]]]:
    """The CIP-0112 action that stands for the gate."""
    return [((f"{prefix}_Custom", {"id": decisions.CERTIFY_ACTION}), [admin])]
