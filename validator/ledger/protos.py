"""The generated Ledger API messages and stubs: the one place that reaches into dazl.

They take 0.4 s to import, so they load when first used, as in `protos.api.Commands`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dazl._gen.com.daml.ledger.api import v2 as api
    from dazl._gen.com.daml.ledger.api.v2 import admin, interactive
    from dazl._gen.com.digitalasset.canton.protocol import v30 as protocol
    from dazl._gen.com.digitalasset.canton.time.admin import v30 as time
    from dazl._gen.com.digitalasset.canton.topology.admin import v30 as topology
    from dazl._gen.com.digitalasset.canton.version import v1 as versioning

__all__ = ["admin", "api", "interactive", "protocol", "time", "topology", "versioning"]

_PACKAGES = {
    "api": "daml.ledger.api.v2",
    "admin": "daml.ledger.api.v2.admin",
    "interactive": "daml.ledger.api.v2.interactive",
    "protocol": "digitalasset.canton.protocol.v30",
    "time": "digitalasset.canton.time.admin.v30",
    "topology": "digitalasset.canton.topology.admin.v30",
    "versioning": "digitalasset.canton.version.v1",
}


def services() -> list[Any]:
    """The descriptor of every gRPC service."""
    packages = map(_load, __all__)
    modules = [m for package in packages for n, m in vars(package).items() if n.endswith("_pb2")]
    return [each for module in modules for each in module.DESCRIPTOR.services_by_name.values()]


def _load(name: str) -> Any:
    if name not in _PACKAGES:
        raise AttributeError(name)
    from google.protobuf.internal import api_implementation

    # Daml values nest 100 deep, at up to three messages a level, and protobuf stops at 100
    # messages. Without this, one deep value in anyone's choice would block our stream for good.
    api_implementation._c_module.SetAllowOversizeProtos(True)  # type: ignore[attr-defined]
    globals()[name] = import_module(f"dazl._gen.com.{_PACKAGES[name]}")
    return globals()[name]


if not TYPE_CHECKING:
    __getattr__ = _load
