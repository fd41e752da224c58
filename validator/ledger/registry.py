"""A token's registry: the source of its factories, choice contexts and disclosed contracts."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol, Self
from urllib.parse import quote

import grpc
import httpx

from validator.ledger import standard
from validator.ledger.daml_json import from_json, to_json
from validator.ledger.errors import LedgerError
from validator.ledger.http import read_answer
from validator.ledger.standard import v1, v2
from validator.ledger.values import Choice, Message
from validator.mandates import Instrument
from validator.mandates.documents import decode_text, parse_json, parse_object

if TYPE_CHECKING:
    from validator.ledger.protos import api

MAX_ANSWER_BYTES = 1024 * 1024

INFO_ROUTE = "/registry/metadata/v1/info"
FACTORY_ROUTES = {
    v1.START_TRANSFER: "/registry/transfer-instruction/v1/transfer-factory",
    v2.START_TRANSFER: "/registry/transfer-instruction/v2/transfer-factory",
    v1.ALLOCATE: "/registry/allocation-instruction/v1/allocation-factory",
    v2.ALLOCATE: "/registry/allocation-instruction/v2/allocation-factory",
    v2.SETTLE_BATCH: "/registry/allocation/v2/settlement-factory",
}
CONTEXT_ROUTES = {
    choice: f"/registry/{api_name}/{{id}}/choice-contexts/{verb}"
    for choice, api_name, verb in (
        (v1.ACCEPT_TRANSFER, "transfer-instruction/v1", "accept"),
        (v1.REJECT_TRANSFER, "transfer-instruction/v1", "reject"),
        (v1.WITHDRAW_TRANSFER, "transfer-instruction/v1", "withdraw"),
        (v2.ACCEPT_TRANSFER, "transfer-instruction/v2", "accept"),
        (v2.REJECT_TRANSFER, "transfer-instruction/v2", "reject"),
        (v2.WITHDRAW_TRANSFER, "transfer-instruction/v2", "withdraw"),
        (v2.ACCEPT_INSTRUCTION, "allocation-instruction/v2", "accept"),
        (v2.WITHDRAW_INSTRUCTION, "allocation-instruction/v2", "withdraw"),
        (v1.EXECUTE_ALLOCATION, "allocations/v1", "execute-transfer"),
        (v1.CANCEL_ALLOCATION, "allocations/v1", "cancel"),
        (v1.WITHDRAW_ALLOCATION, "allocations/v1", "withdraw"),
        (v2.CANCEL_ALLOCATION, "allocations/v2", "cancel"),
        (v2.WITHDRAW_ALLOCATION, "allocations/v2", "withdraw"),
    )
}


@dataclass(frozen=True)
class Disclosure:
    template_id: str
    """Package id, module and template, with colons between."""
    contract_id: str
    blob: bytes
    synchronizer: str

    @classmethod
    def of(cls, contract: "api.ActiveContract") -> Self:
        """Make a disclosed contract from a contract that was read with its blob."""
        event, name = contract.created_event, contract.created_event.template_id
        template_id = f"{name.package_id}:{name.module_name}:{name.entity_name}"
        return cls(
            template_id, event.contract_id, event.created_event_blob, contract.synchronizer_id
        )

    @property
    def message(self) -> Message:
        parts = self.template_id.split(":")
        return {
            "template_id": dict(
                zip(("package_id", "module_name", "entity_name"), parts, strict=False)
            ),
            "contract_id": self.contract_id,
            "created_event_blob": self.blob,
            "synchronizer_id": self.synchronizer,
        }


@dataclass(frozen=True)
class Context:
    """What a token wants passed to one choice."""

    values: Mapping[str, tuple[str, Any]] = field(default_factory=dict)
    disclosures: Sequence[Disclosure] = ()

    @property
    def disclosed(self) -> list[Message]:
        return [each.message for each in self.disclosures]

    def to_json(self) -> dict[str, Any]:
        return {
            "choiceContextData": to_json(standard.CONTEXT, {"values": self.values}),
            "disclosedContracts": [
                {
                    "templateId": each.template_id,
                    "contractId": each.contract_id,
                    "createdEventBlob": base64.b64encode(each.blob).decode(),
                    "synchronizerId": each.synchronizer,
                }
                for each in self.disclosures
            ],
        }

    @classmethod
    def from_json(cls, members: Any) -> Self:
        disclosures = [
            Disclosure(
                str(each["templateId"]),
                str(each["contractId"]),
                base64.b64decode(each["createdEventBlob"]),
                str(each["synchronizerId"]),
            )
            for each in members["disclosedContracts"]
        ]
        data = {"values": {}} | members["choiceContextData"]
        return cls(from_json(standard.CONTEXT, data)["values"], disclosures)


@dataclass(frozen=True)
class Factory:
    contract_id: str
    context: Context
    transfer_kind: str | None = None
    """For a transfer: `self`, `direct` if the receiver has preapproved, or `offer`."""

    def to_json(self) -> dict[str, Any]:
        kind = {"transferKind": self.transfer_kind} if self.transfer_kind else {}
        return {"factoryId": self.contract_id, "choiceContext": self.context.to_json()} | kind


class Registry(Protocol):
    @property
    def instrument(self) -> Instrument: ...

    @property
    def decimals(self) -> int: ...

    async def factory(self, choice: Choice, arguments: Mapping[str, Any]) -> Factory:
        """Where and with what context to exercise a factory's choice with these arguments."""

    async def context(self, choice: Choice, contract_id: str) -> Context: ...


class HttpRegistry:
    """Any token's registry, through the standard's HTTP API. Failures are `LedgerError`s."""

    def __init__(self, http: httpx.AsyncClient, instrument: Instrument, decimals: int = 10) -> None:
        self.instrument = instrument
        self.decimals = decimals
        self._http = http

    async def factory(self, choice: Choice, arguments: Mapping[str, Any]) -> Factory:
        request = {"choiceArguments": to_json(choice.argument, arguments)}
        answer, context = await self._post(FACTORY_ROUTES[choice], request, "choiceContext")
        return Factory(str(answer.get("factoryId")), context, answer.get("transferKind"))

    async def context(self, choice: Choice, contract_id: str) -> Context:
        route = CONTEXT_ROUTES[choice].format(id=quote(contract_id, safe=""))
        return (await self._post(route, {}, None))[1]

    async def close(self) -> None:
        await self._http.aclose()

    async def admin(self) -> str:
        """The party that the registry says it serves."""
        status, body = await read_answer(
            self._http, self._http.build_request("GET", INFO_ROUTE), MAX_ANSWER_BYTES
        )
        if status != 200:
            raise ValueError(f"it answered {status}")
        return str(parse_object(parse_json(decode_text(body), max_depth=32)).get("adminId"))

    async def _post(
        self, route: str, request: dict[str, Any], member: str | None
    ) -> tuple[dict[str, Any], Context]:
        try:
            status, body = await read_answer(
                self._http, self._http.build_request("POST", route, json=request), MAX_ANSWER_BYTES
            )
            if status != 200:
                raise ValueError(f"it answered {status}: {body[:200].decode(errors='replace')}")
            answer = parse_json(decode_text(body), max_depth=32)
            return answer, Context.from_json(answer[member] if member else answer)
        except (httpx.HTTPError, TimeoutError, ValueError, LookupError, TypeError) as error:
            cause = f"the registry API at {self._http.base_url.host}: {str(error) or 'no answer'}"
            raise LedgerError(grpc.StatusCode.UNAVAILABLE, cause) from None
