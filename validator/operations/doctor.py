"""Whether a validator could certify with its settings, and if not, what to do about it."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NoReturn

import grpc
import httpx

from resolvers import Resolver, Unavailable, Unresolvable, ipfs
from validator.certifier.resume import Place, history_gap, register_instruments
from validator.certifier.signer import keys
from validator.ledger import Ledger, LedgerError
from validator.ledger.client import event_format
from validator.ledger.clock import SynchronizerClock, ping
from validator.ledger.external import ExternalParties
from validator.ledger.http import http_client
from validator.ledger.reference_token import FACTORY
from validator.ledger.registry import HttpRegistry
from validator.ledger.standard import v1, v2
from validator.ledger.values import Unreadable
from validator.ledger.views import View, read_views
from validator.mandates import Timestamp
from validator.mandates.forms import quote
from validator.runtime.config_file import SettingsError
from validator.runtime.errors import AFTER_A_RESTORE
from validator.runtime.instrument_settings import InstrumentSettings, SignerSettings
from validator.runtime.settings import Settings
from validator.store import StoreError, Transaction

_PROBE_DID = "did:{}:canton-mandate-doctor"


_SAMPLE = 1000
_USUAL_TOLERANCE_SECONDS = 60


@dataclass(frozen=True)
class Finding:
    subject: str
    detail: str
    fix: str | None = None
    """Present if the check failed."""
    is_doubtful: bool = False


class _Fault(Exception):
    def __init__(self, detail: object, fix: str) -> None:
        super().__init__(detail)
        self.fix = fix


class _Doubt(Exception):
    """Something looks wrong, but the operator may have intended it."""


async def examine(settings: Settings) -> AsyncIterator[Finding]:
    """A check that depends on a failed one is left out. Only pings are submitted."""
    async with Ledger(settings.ledger) as ledger:
        doctor, is_usable = _Doctor(settings, ledger), True
        for subject, check in ("connection", doctor.connection), ("token", doctor.token):
            if is_usable:
                yield (finding := await _run(subject, check))
                is_usable = not finding.fix
        checks: list[tuple[str, Callable[[], Awaitable[str]]]] = []
        for each in settings.followed.values() if is_usable else ():
            checks += [
                ("rights", partial(doctor.rights, each)),
                ("packages", partial(doctor.packages, each)),
                ("instrument", partial(doctor.instrument, each)),
            ]
        checks += [
            ("registry API", partial(_registry, each))
            for each in settings.instruments
            if each.registry_api[0]
        ]
        drain = settings.certifier.drain_seconds
        checks += [
            ("signer", partial(_signer_key, each, drain)) for each in settings.signers.values()
        ]
        if is_usable and (settings.signers or await doctor.external_parties()):
            checks.append(("rights", doctor.external_rights))
        if is_usable and settings.owners:
            checks.append(("owners", partial(_owners, ledger, settings)))
        checks += [("time", doctor.time)] if is_usable else []
        checks += [("resolvers", doctor.resolvers), ("store", partial(doctor.store, is_usable))]
        for each_check in checks:
            yield await _run(*each_check)


async def _run(subject: str, check: Callable[[], Awaitable[str]]) -> Finding:
    try:
        return Finding(subject, await check())
    except _Doubt as doubt:
        return Finding(subject, str(doubt), is_doubtful=True)
    except _Fault as fault:
        return Finding(subject, str(fault), fault.fix)
    except LedgerError as error:
        return Finding(subject, str(error), "Mend what is above, or look in the participant's log.")


class _Doctor:
    def __init__(self, settings: Settings, ledger: Ledger) -> None:
        self._settings = settings
        self._ledger = ledger

    async def connection(self) -> str:
        settings = self._settings.ledger
        try:
            version = await self._ledger.version()
        except LedgerError as error:
            tls = (
                "its ca_file, cert_file and key_file fit"
                if settings.tls
                else "it needs no ledger.tls"
            )
            raise _Fault(
                error, f"Check that ledger.address is the Ledger API's, and {tls}."
            ) from None
        return (
            f"{settings.address}, Ledger API {version}, {'with' if settings.tls else 'without'} TLS"
        )

    async def token(self) -> str:
        try:
            await self._ledger.tokens.metadata()
        except LedgerError as error:
            raise _Fault(
                error, "Check ledger.token_file, or ledger.oauth's URL, client id and secret."
            ) from None
        try:
            await self._ledger.end()
        except LedgerError as error:
            if not self._settings.ledger.is_authenticated:
                fix = "Set ledger.oauth, ledger.token_file or ledger.token."
            elif error.code is grpc.StatusCode.PERMISSION_DENIED:
                fix = "Create the ledger user that the token's `sub` names."
            else:
                fix = (
                    "Check the token's issuer and audience against the participant's auth-services."
                    " Canton refuses one that outlives its max-token-lifetime (5 minutes)."
                )
            raise _Fault(error, fix) from None
        named = self._settings.ledger.synchronizer
        if named and named not in (connected := await self._ledger.synchronizers("")):
            fix = f"Set ledger.synchronizer to one of these: {', '.join(connected) or 'none'}."
            raise _Fault(f"the participant is not connected to {named}", fix)
        return "accepted" if self._settings.ledger.is_authenticated else "none is needed"

    async def rights(self, instrument: InstrumentSettings) -> str:
        party, ledger = instrument.party, self._ledger
        needs_right = self._settings.ledger.is_authenticated
        if needs_right and party not in [each.can_act_as.party for each in await ledger.rights()]:
            raise _Fault(f"the user cannot act as {party}", "Grant it CanActAs for that party.")
        if not await ledger.synchronizers(party):
            raise _Fault(
                f"no connected synchronizer has {party} on this participant",
                "Check the party id, and that the participant is connected to its synchronizer.",
            )
        await self._prove_submission(party)
        return f"can act as {party}"

    async def _prove_submission(self, party: str) -> None:
        """Submit a ping as the party.

        A right is not enough if the party is external, or needs several participants to confirm.
        """
        try:
            await ping(self._ledger, party)
        except LedgerError as error:
            if error.error_id != "NO_SYNCHRONIZER_ON_WHICH_ALL_SUBMITTERS_CAN_SUBMIT":
                raise
            raise _Fault(
                f"the participant cannot submit for {party}",
                "Use a party that it hosts with submission permission and a threshold of 1. An"
                " external party cannot be the certifier.",
            ) from None

    async def external_parties(self) -> list[str]:
        with suppress(StoreError), self._settings.store.open(create=False) as store:
            return [each.party for each in await store.read(lambda tx: tx.external_parties.all())]
        return []

    async def external_rights(self) -> str:
        """Check the user's rights over every external party, including parties created later."""
        ledger, settings = self._ledger, self._settings
        synchronizer = await ExternalParties(
            ledger, settings.external_parties.synchronizer
        ).synchronizer()
        if not await ledger.uploaded([v1.TRANSFER_INSTRUCTION]):
            raise _Fault("the token standard is not uploaded", "Upload the token's DAR.")
        parties = await self.external_parties()
        found = "none are needed, because the participant has no authentication"
        if settings.ledger.is_authenticated:
            found = await self._rights_over(parties)
        for party in parties:
            if synchronizer not in await ledger.synchronizers(party):
                fix = "Check ledger.address and the synchronizer in the settings."
                raise _Fault(f"the participant does not host {party} on {synchronizer}", fix)
        return found

    async def _rights_over(self, parties: list[str]) -> str:
        held = {
            (kind, getattr(getattr(each, kind), "party", "any"))
            for each in await self._ledger.rights()
            if (kind := each.WhichOneof("kind"))
        }
        if held >= {("can_read_as_any_party", "any"), ("can_execute_as_any_party", "any")}:
            return "can read and execute as any party"
        for party in parties:
            reads = held & {("can_read_as", party), ("can_read_as_any_party", "any")}
            executes = held & {("can_execute_as", party), ("can_execute_as_any_party", "any")}
            if ("can_act_as", party) not in held and not (reads and executes):
                fix = "Grant it CanReadAs and CanExecuteAs for that party."
                raise _Fault(f"the user cannot read and execute as {party}", fix)
        if not self._settings.external_parties.ledger_user:
            raise _Doubt("new parties will need rights too: set external_parties.ledger_user")
        return "can read and execute as each external party"

    async def packages(self, instrument: InstrumentSettings) -> str:
        needed = (v2 if instrument.provider else v1).TRANSFER_INSTRUCTION
        if not await self._ledger.uploaded([needed]):
            raise _Fault(f"{needed.package} is not uploaded", f"Upload the DAR of {instrument.id}.")
        if instrument.reference_token:
            try:
                await self._ledger.contracts(
                    event_format([instrument.admin], templates=[FACTORY.name])
                )
            except LedgerError as error:
                if error.error_id != "PACKAGE_NAMES_NOT_FOUND":
                    raise
                raise _Fault(
                    f"{FACTORY.name.package} is not uploaded",
                    "Build it with `make daml`, and upload it.",
                ) from None
        return f"{instrument.id} has {needed.package}"

    async def instrument(self, ours: InstrumentSettings) -> str:
        """Check an instrument's settings.

        With a wrong id or a missing provider, nothing would be certified and no error would say
        why.
        """
        interfaces = await self._ledger.uploaded([v1.HOLDING, v2.HOLDING])
        events = event_format([ours.party], interfaces=interfaces)
        holdings: list[View] = []
        for each in await self._ledger.contracts(events, limit=_SAMPLE) if interfaces else ():
            with suppress(Unreadable):
                if ours.admin in each.created_event.signatories:
                    holdings += read_views(each.created_event).values()
        ids = {each["instrumentId"]["id"] for each in holdings}
        if ours.id not in ids:
            others = f", only of {', '.join(map(quote, sorted(ids)[:5]))}" if ids else ""
            raise _Doubt(f"no holding of {ours.id} is in sight{others}: is its id right?")
        own = (each for each in holdings if each["instrumentId"]["id"] == ours.id)
        if not ours.provider and any(each.get("account", {}).get("provider") for each in own):
            raise _Doubt(f"{ours.id} has provided accounts: if it has no gate, set its `provider`")
        return f"{ours.id} has holdings"

    async def time(self) -> str:
        admin_api = self._settings.ledger.admin_address
        try:
            now = await SynchronizerClock(self._ledger, self._settings.time_party, 1).now()
        except LedgerError as error:
            fix = "Check ledger.admin_address and ledger.admin_tls, or leave them out."
            raise _Fault(
                error, fix if admin_api else "Mend the rights, or set ledger.admin_address."
            ) from None
        return f"{Timestamp.at(now)}, from {'the Admin API' if admin_api else 'a ping'}"

    async def resolvers(self) -> str:
        settings, methods = self._settings.resolvers, self._settings.registry.did_methods
        if "web" in methods and not settings.hosts:
            raise _Fault(
                "did:web is allowed, but no host is listed from which to fetch its documents",
                "List the agents' hosts under resolvers.hosts.",
            )
        others = sorted(methods - {"key", "web", "jwk", "tenzro", "pdis"})
        async with Resolver(settings) as resolver:
            probes: dict[str, Callable[[], Awaitable[object]]] = {}
            if settings.tenzro_node:
                probes["tenzro_node"] = partial(resolver.resolve, _PROBE_DID.format("tenzro:human"))
            if others:
                probes["universal_resolver"] = partial(
                    resolver.resolve, _PROBE_DID.format(others[0])
                )
            if settings.ipfs_gateways:
                probes["ipfs_gateways"] = partial(resolver.fetch, ipfs.uri_of(b""), limit=1024)
            for name, probe in probes.items():
                try:
                    await probe()
                except Unresolvable:
                    continue  # The answer "not found" shows that the service works.
                except Unavailable as error:
                    raise _Fault(error, f"Check resolvers.{name}: its URL, CA and pins.") from None
        return ", ".join(
            [f"did:{method}" for method in sorted(methods)] + [f"{name} answers" for name in probes]
        )

    async def store(self, with_ledger: bool) -> str:
        settings = self._settings

        def read(tx: Transaction) -> NoReturn:
            register_instruments(tx, settings)
            # Raising undoes the registration, which is the daemon's to make.
            place = Place.of(tx, settings.followed)
            raise _Found(place, bool(tx.position.hold), len(tx.enrolments.all()))

        try:
            with settings.store.open() as store:
                await store.run(read)
        except _Found as found:
            place, is_on_hold, enrolled = found.args
        except StoreError as error:
            raise _Fault(error, "Check store.url, its permissions, and the instruments.") from None
        if with_ledger and (gap := await history_gap(place, self._ledger)):
            fix = "Restore a newer store if you can, or run once with --skip-missing-history."
            raise _Fault(gap, fix)
        if is_on_hold:
            raise _Fault("it is on hold", AFTER_A_RESTORE)
        age = "" if place.participant else "new: no daemon has run on it; "
        return f"{age}{enrolled} enrolled"


class _Found(Exception):
    """Carries a result out of a transaction that must not be committed."""


async def _owners(ledger: Ledger, settings: Settings) -> str:
    if not await ledger.may_manage_parties():
        raise _Fault(
            "the ledger user may not allocate parties for the owners' agents",
            "Make it an administrator of the participant, or remove `owners` and use `enroll`.",
        )
    if (user := settings.external_parties.ledger_user) and await ledger.lacks_user(user):
        raise _Fault(
            f"the participant has no user {user}",
            "Set external_parties.ledger_user to the daemon's user.",
        )
    found = f"{len(settings.owners)} may enrol agents of their own"
    if not settings.ledger.admin_address:
        raise _Doubt(f"{found}, but to finish an interrupted enrolment, set ledger.admin_address")
    return found


async def _signer_key(settings: SignerSettings, drain_seconds: float) -> str:
    try:
        await keys.sign(key := keys.signing_key(settings), b"canton-mandate/doctor")
    except (SettingsError, Unavailable) as error:
        raise _Fault(error, "Make signer.key_file with `key new` or `key external`.") from None
    if drain_seconds <= _USUAL_TOLERANCE_SECONDS:
        raise _Doubt(
            "certifier.drain_seconds must exceed the synchronizer's tolerance, which is usually"
            f" {_USUAL_TOLERANCE_SECONDS} s, or a payment can land after its budget is given back"
        )
    return f"signs with the public key {key.public_key.hex()}"


async def _registry(instrument: InstrumentSettings) -> str:
    url, ca_file = instrument.registry_api
    name = "provider.registry_url" if instrument.provider else "registry_url"
    fix = f"Set {name} to the token's registry API, without /registry."
    async with http_client(url or "", ca_file, seconds=10) as http:
        try:
            admin = await HttpRegistry(http, instrument.instrument).admin()
        except (httpx.HTTPError, TimeoutError, ValueError) as error:
            raise _Fault(str(error) or "no answer", fix) from None
    if admin != instrument.admin:
        raise _Fault(f"it serves another admin, {admin[:255]}", fix)
    return f"serves {instrument.id}'s admin"
