"""The generated Ledger API messages and stubs: the one place that reaches into dazl.

They take 0.4 s to import, so they load when first used, as in `protos.api.Commands`.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dazl._gen.com.daml.ledger.api import v2 as api
    from dazl._gen.com.daml.ledger.api.v2 import admin
    from dazl._gen.com.digitalasset.canton.time.admin import v30 as time

__all__ = ["admin", "api", "time"]


def services() -> list[Any]:
    """The descriptor of every gRPC service."""
    packages = map(_load, __all__)
    modules = [m for package in packages for n, m in vars(package).items() if n.endswith("_pb2")]
    return [each for module in modules for each in module.DESCRIPTOR.services_by_name.values()]


def _load(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(name)
    from dazl._gen.com.daml.ledger.api import v2
    from dazl._gen.com.daml.ledger.api.v2 import admin
    from dazl._gen.com.digitalasset.canton.time.admin import v30
    from google.protobuf.internal import api_implementation

    # Daml values nest 100 deep, at up to three messages a level, and protobuf stops at 100
    # messages. Without this, one deep value in anyone's choice would block our stream for good.
    api_implementation._c_module.SetAllowOversizeProtos(True)  # type: ignore[attr-defined]
    globals().update(api=v2, admin=admin, time=v30)
    return globals()[name]


if not TYPE_CHECKING:
    __getattr__ = _load
