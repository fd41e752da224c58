"""The packages that the simulated participant has."""

from __future__ import annotations

from typing import TYPE_CHECKING

from validator.ledger.clock import PING
from validator.ledger.values import Name
from validator.sandbox import tokens
from validator.sandbox.engine import Template
from validator.sandbox.errors import Failure

if TYPE_CHECKING:
    from validator.ledger.protos import api

_PING = Template(
    record=PING,
    signatories=lambda this: [this["initiator"]],
    observers=lambda this: [this["responder"]],
)

TEMPLATES = {template.record.name: template for template in (*tokens.TEMPLATES, _PING)}
_NAMES = {*TEMPLATES, *(name for template in TEMPLATES.values() for name in template.views)}
PACKAGE_IDS = frozenset(name.package_id for name in _NAMES)


def name_of(identifier: api.Identifier) -> Name:
    """The template or interface that a request names."""
    if name := next((name for name in _NAMES if name.matches(identifier)), None):
        return name
    package = identifier.package_id.removeprefix("#")
    if any(package in (name.package, name.package_id) for name in _NAMES):
        raise Failure("INVALID_ARGUMENT", f"{package} has no {identifier.entity_name}")
    raise Failure(
        "PACKAGE_NAMES_NOT_FOUND",
        "The following package names do not match upgradable packages uploaded on this"
        f" participant: [{package}].",
    )


def template_of(identifier: api.Identifier) -> Template:
    if not (template := TEMPLATES.get(name_of(identifier))):
        raise Failure("COMMAND_PREPROCESSING_FAILED", f"{identifier.entity_name} is no template")
    return template
