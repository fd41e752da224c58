"""Taking on an agent: binding its DID to one party and to its controller."""

from collections.abc import Iterable

from resolvers import Resolver, Unresolvable
from validator.certifier.settings import Settings
from validator.ledger import Ledger
from validator.mandates import Instrument, party_hint
from validator.mandates.dids import canonical_did, did_method, parse_did
from validator.rules import Enrolment, Requirement
from validator.store import Store, Transaction


class EnrolmentError(Exception):
    """The enrolment was refused, and nothing was stored."""


class Registrar:
    def __init__(self, settings: Settings, *, ledger: Ledger, store: Store, resolver: Resolver):
        self._settings = settings
        self._ledger = ledger
        self._store = store
        self._resolver = resolver

    async def enroll(
        self,
        did: str,
        *,
        controller: str | None = None,
        instrument: Instrument | None = None,
        requires: Iterable[Requirement] = (),
    ) -> Enrolment:
        """Allocate the DID's party and store its enrolment. Safe to repeat."""
        documented = await self._controllers(parse_did(did))
        controller = _choose_controller(did, controller, documented)
        if controller:
            await self._controllers(parse_did(controller))
        party = await self._ledger.allocate_party(party_hint(did))
        enrolment = Enrolment(
            did=did,
            party=party,
            controller=controller,
            instrument=instrument or self._settings.instruments[0].instrument,
            requires=frozenset(requires),
        )
        await self._store.run(lambda tx: _put(tx, enrolment))
        return enrolment

    async def _controllers(self, did: str) -> list[str]:
        """The other DIDs that a DID's document names as its controller."""
        if did_method(did) not in self._settings.registry.did_methods:
            raise EnrolmentError(f"{did}: registry.did_methods does not list {did_method(did)}")
        try:
            document = await self._resolver.resolve(canonical_did(did))
        except Unresolvable as error:
            raise EnrolmentError(f"{did}: {error}") from None
        return [each for each in document.controllers if canonical_did(each) != document.did]


def _choose_controller(did: str, given: str | None, documented: list[str]) -> str | None:
    if given and documented and canonical_did(given) not in map(canonical_did, documented):
        raise EnrolmentError(f"the document of {did} names another controller than {given}")
    if not given and len(documented) > 1:
        raise EnrolmentError(f"the document of {did} names several controllers: choose one")
    return given or next(iter(documented), None)


def _put(tx: Transaction, enrolment: Enrolment) -> None:
    earlier = tx.enrolments.of_identity(enrolment.did)
    if earlier and earlier != enrolment:
        raise EnrolmentError(f"{earlier.did} is already enrolled, on other terms")
    tx.enrolments.put(enrolment)
