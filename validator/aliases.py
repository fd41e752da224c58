"""The import paths of released modules that have moved. Each gives the module at its new path."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "validator.certifier.actors": "validator.runtime.actors",
    "validator.certifier.audit": "validator.audit.history",
    "validator.certifier.backups": "validator.operations.backups",
    "validator.certifier.cases": "validator.audit.cases",
    "validator.certifier.doctor": "validator.operations.doctor",
    "validator.certifier.decide": "validator.certifier.pipeline",
    "validator.certifier.duties": "validator.certifier.ways_in",
    "validator.certifier.effects": "validator.certifier.ingest",
    "validator.certifier.enrol": "validator.operations.enrol",
    "validator.certifier.enrolment_csv": "validator.operations.enrolment_csv",
    "validator.certifier.errors": "validator.runtime.errors",
    "validator.certifier.explanations": "validator.audit.explanations",
    "validator.certifier.grants": "validator.operations.grants",
    "validator.certifier.hand_in": "validator.operations.hand_in",
    "validator.certifier.health": "validator.runtime.health",
    "validator.certifier.lanes": "validator.certifier.work_queue",
    "validator.certifier.reports": "validator.operations.reports",
    "validator.certifier.revoke": "validator.operations.revoke",
    "validator.certifier.runtime": "validator.runtime.runtime",
    "validator.certifier.settings": "validator.runtime.settings",
    "validator.certifier.shares": "validator.certifier.fair_queue",
    "validator.certifier.signals": "validator.runtime.signals",
    "validator.certifier.standing": "validator.operations.permissions",
    "validator.certifier.team": "validator.certifier.replicas",
    "validator.certifier.vitals": "validator.runtime.metrics",
    "validator.certifier.watch": "validator.certifier.sweep",
    "validator.rules.hearing": "validator.rules.evaluation",
    "validator.x402.holding": "validator.x402.facilitator.held_payments",
    "validator.x402.key_ids": "validator.x402.message_signatures.key_ids",
    "validator.x402.mcp": "validator.mcp",
    "validator.x402.mcp.arguments": "validator.mcp.arguments",
    "validator.x402.mcp.serving": "validator.mcp.serving",
    "validator.x402.mcp.tools": "validator.mcp.tools",
    "validator.x402.middleware": "validator.x402.merchant.middleware",
    "validator.x402.prices": "validator.x402.merchant.prices",
    "validator.x402.proving": "validator.x402.facilitator.proving",
    "validator.x402.seller": "validator.x402.merchant.scheme",
    "validator.x402.signatures": "validator.x402.message_signatures.signatures",
    "validator.x402.till": "validator.x402.merchant.facilitator_client",
    "validator.x402.transport": "validator.x402.buyer.transport",
    "validator.x402.verifier": "validator.x402.message_signatures.verifier",
}


class _AliasImporter:
    """An import hook. It must come first, or Python would load a moved package's files twice."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's default will do, since it is replaced at once."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


def install() -> None:
    sys.meta_path.insert(0, _AliasImporter())
