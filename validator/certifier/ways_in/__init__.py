"""The ways in which a verdict takes effect on a token, behind one interface."""

from collections.abc import Callable

from validator.certifier.ways_in.gate import Gate
from validator.certifier.ways_in.interface import ByChoice
from validator.certifier.ways_in.provider import Provider
from validator.ledger import Ledger, ReferenceToken
from validator.ledger.registry import Registry
from validator.mandates import Instrument
from validator.runtime import Settings

WaysIn = dict[Instrument, ByChoice]


def ways_in(
    settings: Settings,
    registry_of: Callable[[Instrument], Registry | None] = lambda _: None,
    ledger: Ledger | None = None,
) -> WaysIn:
    """Make the way in for each followed instrument. The signer's are made in `certifier/signer`."""
    gated = [each for each in settings.followed.values() if not each.provider]
    return {
        each.instrument: Provider(each, registry_of(each.instrument))
        if each.provider
        else Gate(
            each,
            ReferenceToken(ledger, each.instrument) if ledger and each.reference_token else None,
            {other.id for other in gated if other.admin == each.admin},
        )
        for each in settings.followed.values()
    }
