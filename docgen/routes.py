"""The HTTP routes, from the OpenAPI document of a validator that serves them all."""

from collections import defaultdict
from itertools import groupby
from typing import Any
from unittest.mock import Mock, patch

from fastapi.routing import APIRoute

from docgen.markdown import code, described, join, table
from validator.runtime.settings import Settings
from validator.web import monitoring
from validator.web.app import create_app

Json = dict[str, Any]

_TITLES = {
    "agents and controllers": "Agents and their mandates",
    "owners": "Owners",
    "approvals": "Approvals",
    "webhooks": "Webhooks",
    "external parties": "External parties",
    "operator": "The operator",
    "x402": "The x402 facilitator",
    "registry": "The token standard's registry API",
    "monitoring": "Monitoring",
}
_CALLERS = {"DID": "a known DID", "Operator": "the operator", "": "anyone"}


def render() -> str:
    document = _openapi()
    rows = defaultdict(list)
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            rows[operation["tags"][0]].append(_row(method.upper(), path, operation, document))
    for route in monitoring.router.routes:  # The document leaves these out.
        if isinstance(route, APIRoute):
            operation = {"description": route.description}
            rows["monitoring"].append(_row("GET", route.path, operation, document))
    header = ["Route", "Caller", "What it does"]
    return join(
        f"### {_TITLES[tag]}\n\n{table(header, _merged(rows[tag]))}"
        for tag in sorted(rows, key=list(_TITLES).index)
    )


def _merged(rows: list[list[str]]) -> list[list[str]]:
    """Routes that differ only in the last part of their path share a row."""
    merged = []
    for _, group in groupby(rows, lambda row: (row[0].rpartition("/")[0], row[1:])):
        (route, *rest), *others = group
        ends = (f"`…/{other[0].rpartition('/')[2]}" for other in others)
        merged.append([", ".join([route, *ends]), *rest])
    return merged


def _openapi() -> Json:
    """No route is called, so the app needs no ledger, store or receipt keys."""
    settings = Settings.model_validate(
        {
            "registry": {"chain": "canton:devnet"},
            "instruments": [{"admin": f"admin::1220{'0' * 64}", "id": "USDX"}],
            "x402": {"receipt_keys": "unused"},
        }
    )
    with patch("validator.x402.facilitator.service.Facilitator"):
        return create_app(Mock(settings=settings)).openapi()


def _row(method: str, path: str, operation: Json, document: Json) -> list[str]:
    text = described(f"{method}:{path}", operation.get("description"))
    if query := [each["name"] for each in operation.get("parameters", []) if each["in"] == "query"]:
        text += f" Query: {code(*query)}."
    content = operation.get("requestBody", {}).get("content", {})
    body = content.get("application/json", {}).get("schema", {})
    if "$ref" in body:
        body = document["components"]["schemas"][body["$ref"].rpartition("/")[2]]
    if members := body.get("properties"):
        text += f" Body: {code(*members)}."
    [scheme] = operation.get("security", [[""]])[0]
    return [code(f"{method} {path}"), _CALLERS[scheme], text]
