"""Commands that create an agent's external party, recover its funds and replace its keys."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from validator.cli import discovery
from validator.cli.common import (
    LOCAL_VALIDATOR,
    REFUSED,
    UNDECIDED,
    KeyPath,
    LedgerAddress,
    ValidatorUrl,
    blocking,
    client,
    connection,
    fail,
    ledger_settings,
    option,
    say,
    signer,
    warn,
)

if TYPE_CHECKING:
    from validator.api import EnrolmentRequest, Onboarding
    from validator.runtime import Runtime
    from validator.signing.topology import Signing
    from validator.wallet.keys import PartyKey

commands = typer.Typer()

Agent = Annotated[
    str,
    typer.Argument(
        metavar="DID",
        callback=discovery.did_or_party,
        help="The DID of the agent that the party belongs to.",
    ),
]
RecoveryKey = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="The file of the controller's second key, which `joint` signing needs. It is"
        " created if it does not exist. The default is recovery.key beside the"
        " controller's key file.",
    ),
]
Synchronizer = Annotated[
    str | None,
    typer.Option(
        metavar="ID",
        help="The id of the synchronizer to use. You need this only if the participant is"
        " connected to several.",
    ),
]

_MEANINGS = {
    "joint": "Any two of these keys can move its funds. Neither the agent nor the validator can"
    " do so alone, and the controller can with its recovery key.",
    "certifier": "Each of these keys alone can move its funds, so the validator has custody.",
    "custodial": "Each of these keys alone can move its funds, so the validator has custody.",
    "agent": "Each of these keys alone can act for it. The token itself waits for each verdict.",
}
_CUSTODIAL_COST = (
    "The controller can still recover the funds with its own key, but it cannot replace any key."
    " Only the validator's key can, and it can replace the controller's too. The validator's key"
    " itself can never be replaced in this party."
)


def _recovery_key(given: Path | None, controllers: Path) -> PartyKey:
    from validator.wallet import Key, save_key

    if not (path := given or controllers.with_name("recovery.key")).exists():
        save_key(Key.generate(), path)
        say(f"Made the recovery key {path}. The controller needs it to recover funds.", err=True)
    return signer(path)


async def enroll_external(
    runtime: Runtime,
    request: EnrolmentRequest,
    how: Signing,
    files: list[Path],
    recovery: Path | None,
) -> None:
    from validator.api import Onboarding
    from validator.operations.enrol import resolve_terms
    from validator.operations.onboarding import onboard

    keys, controller = (
        {path: signer(path) for path in files},
        (await resolve_terms(runtime, request)).controller,
    )
    controllers = next((path for path, key in keys.items() if key.did == controller), None)
    if recovery and not controllers:
        fail("only the controller can give --recovery-key. Give the controller's --key too.")
    second = None
    if controllers and "recovery" in how.roles and not request.party:
        second = _recovery_key(recovery, controllers)
    result = await onboard(runtime, request, how, list(keys.values()), second)
    if how.validator_has_custody:
        warn(f"with `{how}` signing the validator has custody: its key alone can move the funds.")
    if how == "custodial":
        say(_CUSTODIAL_COST, err=True)
    if isinstance(result, Onboarding):
        _say_who_is_next(result)
    say(result.party)


def _say_who_is_next(proposal: Onboarding) -> NoReturn:
    missing = " and then the ".join(
        role for role in ("controller", "agent") if role in proposal.missing
    )
    say(f"The party waits for the {missing}. Each runs this with its own key:", err=True)
    say(f"  canton-mandate join {proposal.request.did} --key FILE --validator URL", err=True)
    raise typer.Exit(UNDECIDED)


@commands.command()
@blocking
async def join(
    agent: Agent,
    key: KeyPath,
    recovery_key: RecoveryKey = None,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    yes: Annotated[
        bool, typer.Option("--yes", help="Sign without asking for confirmation.")
    ] = False,
) -> None:
    """Sign the creation of an agent's external party, which the operator has proposed.

    An external party has its keys outside the participant. The agent and its controller (its owner)
    each run this command with their own key.

    The exit status is 0 if the agent was enrolled, 1 if the request was refused, 2 after an error,
    and 3 if the party needs more signatures.
    """
    from resolvers import did_key
    from validator.mandates.dids import parse_did

    async with client(validator, key) as api:
        proposal, own = await api.onboarding(option("DID", parse_did, agent)), signer(key)
        role = "agent" if own.did == agent else "controller"
        if proposal.request.did != agent or proposal.keys.get(role) != own.public_key.hex():
            fail(f"the proposed party does not have {key} as its {role}'s key", REFUSED)
        keys: dict[str, PartyKey] = {role: own}
        if role == "controller" and "recovery" in proposal.signing.roles:
            keys["recovery"] = _recovery_key(recovery_key, key)
            proposal.keys.setdefault("recovery", keys["recovery"].public_key.hex())
        say(f"The party of {agent}", bold=True)
        say(f"  {'hosted by':<12}{proposal.participant}")
        for name, public_key in proposal.keys.items():
            say(f"  {name:<12}{did_key.did_of(bytes.fromhex(public_key))}")
        say(_MEANINGS[proposal.signing])
        if proposal.signing == "custodial":
            say(_CUSTODIAL_COST)
            say(f"Keep the party's id, which `recover --party` needs: {proposal.topology.party}")
        else:
            say("The controller's key alone can replace any of the others.")
        if not all(
            (did or "").startswith("did:key:") for did in (agent, proposal.request.controller)
        ):
            warn(
                "ask the other signer to confirm that the key shown above is theirs. Their"
                " DID alone does not prove it."
            )
        if not yes:
            typer.confirm("Sign it?", abort=True, err=True)
        proposal = await api.sign_onboarding(proposal, keys)
    if proposal.missing:
        _say_who_is_next(proposal)
    say(proposal.topology.party)


@commands.command()
@blocking
async def recover(
    agent: Agent,
    to: Annotated[
        str,
        typer.Option(
            metavar="PARTY", callback=discovery.party, help="The party that receives all the funds."
        ),
    ],
    key: Annotated[
        list[Path],
        typer.Option(
            metavar="FILE",
            help="The controller's key file. With `joint` signing, repeat the option to give the"
            " recovery key second.",
        ),
    ],
    registry_url: Annotated[
        str, typer.Option(metavar="URL", help="The URL of the token's registry API.")
    ],
    instrument: Annotated[
        str,
        typer.Option(
            metavar="ID[@ADMIN]",
            help="The instrument to recover. If you leave out its admin party, the registry is"
            " asked for it.",
        ),
    ],
    ledger: LedgerAddress = None,
    synchronizer: Synchronizer = None,
    preapproval_package: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ID",
            help="The id of a Daml package whose transfer preapprovals you trust, as in the"
            " setting signer.preapproval_packages. Repeat the option for each package.",
        ),
    ] = None,
    party: Annotated[
        str | None,
        typer.Option(
            metavar="ID",
            help="The agent's party, which you must give with `custodial` signing. By default,"
            " the party is derived from the DID and the first --key.",
        ),
    ] = None,
) -> None:
    """Take back all the funds of an agent's external party.

    You sign as the agent's controller (its owner). Neither the validator nor the agent has to take
    part.
    """
    from contextlib import aclosing

    import httpx

    from resolvers.settings import parse_service_url
    from validator.cli.common import ca_file
    from validator.ledger import LedgerError
    from validator.ledger.http import http_client
    from validator.ledger.registry import HttpRegistry
    from validator.mandates import Instrument, party_hint
    from validator.mandates.dids import hint_of, parse_did, parse_party
    from validator.signing.topology import party_of
    from validator.wallet import WalletError, recovery

    keys, (id, _, admin) = [signer(each) for each in key], instrument.partition("@")
    did = option("DID", parse_did, agent)
    party = option("--party", parse_party, party) if party else party_of(did, keys[0].public_key)
    if hint_of(party) != party_hint(did):
        fail(f"--party: {party} is not a party of {did}")
    try:
        http = http_client(parse_service_url(registry_url), ca_file(), seconds=60)
        admin = admin or await HttpRegistry(http, Instrument("", id)).admin()
    except (httpx.HTTPError, TimeoutError, ValueError) as error:
        fail(f"--registry-url: {str(error) or 'no answer'}")
    async with aclosing(http), connection(ledger) as participant:
        if await participant.lacks_party(party):
            fail(
                f"the participant does not know {party}. Is the first --key the controller's?"
                " With `custodial` signing, give the party that `enroll` printed as --party."
            )
        wallet = recovery.DirectWallet(
            ledger=participant,
            registry=HttpRegistry(http, Instrument(admin, id)),
            party=party,
            keys=keys,
            synchronizer=synchronizer,
            preapproval_packages=frozenset(preapproval_package or ()),
        )
        line = None
        try:
            async for line in recovery.recover(wallet, option("--to", parse_party, to)):
                say(line)
        except (LedgerError, WalletError) as error:
            if "FAILED_TO_EXECUTE_TRANSACTION" not in str(error):
                raise
            fail(f"{error}. With `joint` signing, add the recovery key as a second --key.", REFUSED)
    if not line:
        fail(
            f"nothing was recovered: the party has no {id}@{admin}. Is --instrument right?", REFUSED
        )


@commands.command()
@blocking
async def rekey(
    agent: Agent,
    key: Annotated[
        Path,
        typer.Option(
            metavar="FILE",
            help="The controller's key file. With `custodial` signing, give the validator's key"
            " file instead.",
        ),
    ],
    replace: Annotated[
        str,
        typer.Option(
            metavar="KEY",
            help="The key to replace, given as its did:key or as its public key in hex.",
        ),
    ],
    new_key: Annotated[
        Path,
        typer.Option(
            metavar="FILE", help="The file of the new key, which must also sign the change."
        ),
    ],
    admin_address: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="The address of any participant's Admin API.")
    ],
    ledger: LedgerAddress = None,
    synchronizer: Synchronizer = None,
) -> None:
    """Replace a key of an agent's external party.

    As the agent's controller (its owner), you can replace the agent's key, the certifier's key or
    the recovery key.
    """
    from resolvers import did_key
    from validator.ledger import Ledger
    from validator.ledger.external import ExternalParties
    from validator.ledger.settings import parse_address
    from validator.mandates.dids import parse_did
    from validator.mandates.forms import parse_bytes32
    from validator.signing.topology import party_of
    from validator.wallet import recovery

    controller, new = signer(key), signer(new_key)
    party = party_of(option("DID", parse_did, agent), controller.public_key)
    is_did = replace.startswith("did:key:")
    old = (
        did_key.resolve(replace).signing_keys[0]
        if is_did
        else option("--replace", parse_bytes32, replace)
    )
    settings = ledger_settings(ledger)
    admin = option("--admin-address", parse_address, admin_address)
    async with Ledger(settings.model_copy(update={"admin_address": admin})) as participant:
        await recovery.rekey(
            ExternalParties(participant, synchronizer), party, controller, old, new
        )
    say(f"{party} now has the key {new.did}. What the old key has signed is void.")
