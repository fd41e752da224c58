"""The body of `/x402/verify` and `/x402/settle`, for `/openapi.json`."""

from typing import Any

from validator.x402.intents import Intent

_UNITS = {"type": "string", "pattern": "^[1-9][0-9]*$", "description": "In smallest units."}


def _object(optional: dict[str, Any] | None = None, /, **required: Any) -> dict[str, Any]:
    return {"type": "object", "properties": required | (optional or {}), "required": [*required]}


def _inlined(schema: Any, definitions: dict[str, Any]) -> Any:
    if isinstance(schema, list):
        return [_inlined(each, definitions) for each in schema]
    if not isinstance(schema, dict):
        return schema
    if "$ref" in schema:
        return _inlined(definitions[schema["$ref"].rpartition("/")[2]], definitions)
    return {name: _inlined(each, definitions) for name, each in schema.items() if name != "$defs"}


def request_body() -> dict[str, Any]:
    intent = _inlined(generated := Intent.model_json_schema(), generated["$defs"])
    members, terms = intent["properties"], intent["properties"]["accepted"]
    # These two are read into other types than they are written in.
    terms["properties"]["amount"] = _UNITS
    members["action_ref"] = {"type": "string", "description": "32 bytes in base64url, unpadded."}
    signature = {
        "type": "string",
        "pattern": "^[0-9a-f]{128}$",
        "description": "The payer's Ed25519 signature of the intent's `payment` statement.",
    }
    payload = _object(
        {"resource": _object(url={"type": "string"}), "extensions": {"type": "object"}},
        x402Version={"const": 2},
        accepted=terms,
        payload=_object(intent=intent, signature=signature),
    )
    schema = _object(x402Version={"const": 2}, paymentPayload=payload, paymentRequirements=terms)
    return {"required": True, "content": {"application/json": {"schema": schema}}}
