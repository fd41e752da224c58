"""Ledger users and their rights."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import grpc

from validator.ledger import protos
from validator.ledger.values import Message
from validator.sandbox.errors import Denied, Failure

if TYPE_CHECKING:
    from validator.ledger.protos import admin

Verify = Callable[[str], Mapping[str, Any] | None]
"""From a token to its claims, `sub` and `exp`, or `None` if it is not valid."""

ADMINISTRATOR = "participant_admin"

_OPEN = {"GetLedgerApiVersion", "FetchTime", "AddTransactions", "ListPartyToParticipant"}
_FOR_ADMINISTRATORS = {"AllocateParty", "AllocateExternalParty", "CreateUser", "GrantUserRights"}


class Access:
    def __init__(self, verify: Verify | None) -> None:
        self._verify = verify
        everything: Message = {"participant_admin": {}}
        self.rights: dict[str, list[admin.Right]] = {
            ADMINISTRATOR: [protos.admin.Right(**everything)]
        }

    def check(self, method: str, request: Any, metadata: Any) -> float | None:
        """Returns when the token expires. Like Canton, it fills in a user id that was left out."""
        if not self._verify or method in _OPEN:
            return None
        header = next((value for key, value in metadata if key == "authorization"), "")
        if not (claims := self._verify(header.removeprefix("Bearer "))):
            raise Denied(grpc.StatusCode.UNAUTHENTICATED)
        if claims["sub"] not in self.rights or not self._allows(claims["sub"], method, request):
            raise Denied(grpc.StatusCode.PERMISSION_DENIED)
        return float(claims["exp"])

    def grant(self, user: str, rights: list[admin.Right], *, new: bool) -> None:
        if new and user in self.rights:
            raise Failure("USER_ALREADY_EXISTS", f"the user {user} exists")
        if not new and user not in self.rights:
            raise Failure("USER_NOT_FOUND", f"the user {user} is unknown")
        self.rights.setdefault(user, []).extend(rights)

    def _allows(self, user: str, method: str, request: Any) -> bool:
        rights = self.rights[user]
        administers = any(right.HasField("participant_admin") for right in rights)
        acts = {right.can_act_as.party for right in rights}
        reads = acts | {right.can_read_as.party for right in rights}
        if method.startswith("Submit"):
            commands = request.commands
            commands.user_id = commands.user_id or user
            return (
                commands.user_id == user
                and acts >= {*commands.act_as}
                and reads >= {*commands.read_as}
            )
        if method == "PrepareSubmission":
            return reads >= {*request.act_as}
        if method == "ExecuteSubmissionAndWait":
            executes = acts | {right.can_execute_as.party for right in rights}
            return executes >= {*request.prepared_transaction.metadata.submitter_info.act_as}
        if method == "GetUpdates":
            return reads >= {
                *request.update_format.include_transactions.event_format.filters_by_party
            }
        if method == "GetActiveContracts":
            return reads >= {*request.event_format.filters_by_party}
        if method == "GetParties":
            return administers or reads >= {*request.parties}
        if method == "ListUserRights":
            request.user_id = request.user_id or user
            return administers or request.user_id == user
        return administers or method not in _FOR_ADMINISTRATORS
