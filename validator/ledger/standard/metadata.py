"""The metadata and choice contexts that both versions of the standard share."""

from collections.abc import Mapping
from typing import Any

from validator.ledger.values import (
    BOOL,
    CONTRACT_ID,
    DATE,
    DECIMAL,
    INT,
    PARTY,
    TEXT,
    TIME,
    List,
    Name,
    Nested,
    Record,
    TextMap,
    Variant,
)

REASON = "splice.lfdecentralizedtrust.org/reason"

_metadata = Name(
    "splice-api-token-metadata-v1",
    "4ded6b668cb3b64f7a88a30874cd41c75829f5e064b3fbbadf41ec7e8363354f",
    "Splice.Api.Token.MetadataV1",
    "Metadata",
).sibling

METADATA = Record(_metadata("Metadata"), values=TextMap(TEXT))
RELATIVE_TIME = Record(
    Name(
        "daml-stdlib-DA-Time-Types",
        "b70db8369e1c461d5c70f1c86f526a29e9776c655e6ffc2560f95b05ccb8b946",
        "DA.Time.Types",
        "RelTime",
    ),
    microseconds=INT,
)
ANY_VALUE: Variant = Variant(
    _metadata("AnyValue"),
    AV_Text=TEXT,
    AV_Int=INT,
    AV_Decimal=DECIMAL,
    AV_Bool=BOOL,
    AV_Date=DATE,
    AV_Time=TIME,
    AV_RelTime=RELATIVE_TIME,
    AV_Party=PARTY,
    AV_ContractId=CONTRACT_ID,
    AV_List=Nested(lambda: List(ANY_VALUE)),
    AV_Map=Nested(lambda: TextMap(ANY_VALUE)),
)
CONTEXT = Record(_metadata("ChoiceContext"), values=TextMap(ANY_VALUE))
EXTRA_ARGS = Record(_metadata("ExtraArgs"), context=CONTEXT, meta=METADATA)


def extra_args(
    context: Mapping[str, tuple[str, Any]] | None = None, meta: Mapping[str, str] | None = None
) -> dict[str, Any]:
    return {"context": {"values": context or {}}, "meta": {"values": meta or {}}}
