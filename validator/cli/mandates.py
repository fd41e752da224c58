"""Commands that issue, show and hand in mandates."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from validator.cli import discovery
from validator.cli.common import (
    LOCAL_VALIDATOR,
    REFUSED,
    AsJson,
    InstrumentName,
    KeyPath,
    ValidatorUrl,
    blocking,
    client,
    fail,
    option,
    print_json,
    say,
    warn,
)

if TYPE_CHECKING:
    from validator.api import AgentInfo, InstrumentInfo, RegistryInfo
    from validator.cli.words import Money
    from validator.mandates import Cart, Delegation, Intent
    from validator.wallet import ValidatorClient

commands = typer.Typer()

Agent = Annotated[
    str,
    typer.Option(
        metavar="DID",
        callback=discovery.did_or_party,
        help="The agent that receives this permission to pay.",
    ),
]
Lasting = Annotated[
    str,
    typer.Option(
        "--for",
        metavar="DURATION",
        help="How long the permission lasts from now, such as 30m, 12h or 7d.",
    ),
]
Out = Annotated[
    Path,
    typer.Option(
        metavar="FILE", help="Where to save the signed file, which you then give to the agent."
    ),
]
Yes = Annotated[bool, typer.Option("--yes", "-y", help="Sign without asking for confirmation.")]
File = Annotated[
    Path,
    typer.Argument(
        metavar="FILE", help="The mandate's file, as `delegate`, `intent` or `cart` saved it."
    ),
]

# A verdict is made at the newest time known, which can be a little behind.
_HEAD_START = timedelta(minutes=1)


def _amount(help: str) -> object:
    return typer.Option(metavar="AMOUNT", help=f"{help}, such as 19.99.")


@dataclass(frozen=True)
class _Setting:
    """What the validator says about the agent that a mandate is for."""

    signer: str
    registry: RegistryInfo
    agent: AgentInfo
    instrument: InstrumentInfo
    money: Money
    start: datetime
    end: datetime

    @staticmethod
    async def ask(api: ValidatorClient, did: str, instrument: str | None, lasting: str) -> _Setting:
        from validator.cli.words import Money
        from validator.mandates.dids import parse_did
        from validator.mandates.times import parse_duration

        duration = option("--for", parse_duration, lasting)
        agent, registry = await api.agent(option("--agent", parse_did, did)), await api.registry()
        if agent.enrolment.did != did:
            fail(f"the agent is enrolled as {agent.enrolment.did}: write it that way", REFUSED)
        pinned = agent.enrolment.instrument
        chosen = registry.instrument(instrument, default=pinned)
        if pinned and chosen.instrument != pinned:
            fail(f"the agent is enrolled for {pinned.id} alone", REFUSED)
        now, money = datetime.fromisoformat(registry.now), Money(chosen.id, chosen.decimals)
        signer = api.signer.did
        return _Setting(signer, registry, agent, chosen, money, now - _HEAD_START, now + duration)

    def agree(self, body: Delegation | Intent | Cart, yes: bool, *notes: str) -> None:
        from validator.cli.words import describe, loopholes

        for line in *describe(body, self.money), *notes:
            say(line)
        for loophole in loopholes(body, self.signer, self.agent.enrolment, self.registry):
            warn(loophole)
        if self.agent.status != "active":
            warn(f"the agent or its controller is {self.agent.status}, so it cannot pay now.")
        if not yes and not typer.confirm("Sign it?"):
            fail("nothing was signed", REFUSED)


@commands.command()
@blocking
async def delegate(
    key: KeyPath,
    agent: Agent,
    per_payment: Annotated[str, _amount("The most that the agent may spend in one payment")],
    daily: Annotated[str, _amount("The most that the agent may spend in any 24 hours")],
    lasting: Lasting,
    out: Out,
    protocol: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A payment protocol that the agent may use: direct, ap2 or x402. Repeat the"
            " option for each protocol. By default, all three are allowed.",
        ),
    ] = None,
    allocations: Annotated[
        bool,
        typer.Option(
            "--allocations",
            help="Also let the agent make allocations, which set funds aside for a later"
            " settlement.",
        ),
    ] = False,
    keep_earlier: Annotated[
        bool, typer.Option("--keep-earlier", help="Do not revoke the agent's earlier delegations.")
    ] = False,
    instrument: InstrumentName = None,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    yes: Yes = False,
    approve_over: Annotated[
        str | None, _amount("The most that the agent may pay without asking you first")
    ] = None,
) -> None:
    """Sign a delegation, which sets your agent's per-payment and daily limits.

    You sign as the agent's controller (its owner). The agent's earlier delegations are revoked,
    unless you give --keep-earlier.
    """
    from validator.cli.mandate_files import check_output
    from validator.mandates import Delegation
    from validator.wallet.client import live_delegations
    from validator.wallet.mandate import PROTOCOLS, make_delegation, sign

    check_output(out, Delegation)
    if unknown := set(protocol or ()) - set(PROTOCOLS):
        fail(f"--protocol: {min(unknown)} is not one of {', '.join(PROTOCOLS)}")
    async with client(validator, key) as api:
        setting = await _Setting.ask(api, agent, instrument, lasting)
        if setting.agent.enrolment.controller != setting.signer:
            fail(
                "the enrolment does not name you as the agent's controller, so the agent could"
                " leave your delegation out. The operator can change that with `enroll --update`.",
                REFUSED,
            )
        body = make_delegation(
            controller=setting.signer,
            agent=agent,
            chain=setting.registry.chain,
            max_per_transaction=setting.money.parse("--per-payment", per_payment),
            max_daily_spend=setting.money.parse("--daily", daily),
            valid_from=setting.start,
            valid_until=setting.end,
            operations=["transfer", "allocation"] if allocations else ["transfer"],
            protocols=protocol or PROTOCOLS,
            approve_over=setting.money.parse("--approve-over", approve_over)
            if approve_over
            else None,
        )
        fate = "stays in force" if keep_earlier else "is revoked, with any payment pending under it"
        notes = (f"The delegation {root[:16]} {fate}." for root in live_delegations(setting.agent))
        setting.agree(body, yes, *notes)
        signed = sign(api.signer, body)
        # Saved before the earlier ones are revoked, so that the agent is never left without one.
        await api.hand_in(signed.to_bundle())
        out.write_bytes(signed.to_bundle())
        await api.delegate(signed, keep_earlier=keep_earlier)
    say(f"Signed, handed in and saved as {out}")


@commands.command()
@blocking
async def intent(
    key: KeyPath,
    agent: Agent,
    budget: Annotated[str, _amount("The most that the agent may spend in total")],
    description: Annotated[
        str,
        typer.Option(
            metavar="TEXT",
            help="What the budget is for. The validator records this text, but does not check"
            " what is bought.",
        ),
    ],
    lasting: Lasting,
    out: Out,
    instrument: InstrumentName = None,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    yes: Yes = False,
) -> None:
    """Sign an intent, which gives your agent a total budget for one purpose."""
    from validator.cli.mandate_files import check_output
    from validator.mandates import Intent
    from validator.wallet.mandate import make_intent, sign

    check_output(out, Intent)
    async with client(validator, key) as api:
        setting = await _Setting.ask(api, agent, instrument, lasting)
        body = make_intent(
            agent=agent,
            description=description,
            max_amount=setting.money.parse("--budget", budget),
            instrument=bytes.fromhex(setting.instrument.instrument_id_hash),
            valid_from=setting.start,
            valid_until=setting.end,
        )
        setting.agree(body, yes)
        await api.hand_in(bundle := sign(api.signer, body).to_bundle())
    out.write_bytes(bundle)
    say(f"Signed, handed in and saved as {out}")


@commands.command()
@blocking
async def cart(
    key: KeyPath,
    intent: Annotated[
        Path,
        typer.Option(
            metavar="FILE", help="The file of the intent whose budget pays for this purchase."
        ),
    ],
    to: Annotated[
        str,
        typer.Option(
            metavar="DID",
            callback=discovery.did_or_party,
            help="The DID of the merchant to be paid.",
        ),
    ],
    amount: Annotated[str, _amount("The exact price of the purchase")],
    out: Out,
    lasting: Lasting = "1h",
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    yes: Yes = False,
) -> None:
    """Sign a cart, which approves one purchase under an intent.

    `pay` signs a cart with the agent's own key, so you need this command only if the agent's
    enrolment requires carts that its controller has approved.
    """
    from validator.cli.mandate_files import check_output, read_bundle
    from validator.mandates import Cart, Intent
    from validator.mandates.dids import parse_did
    from validator.wallet.mandate import make_cart, sign

    check_output(out, Cart)
    if not (bundle := read_bundle(intent)).has(Intent):
        fail(f"--intent: {intent} has no intent")
    parent = bundle.body(Intent)
    async with client(validator, key) as api:
        hashed = parent.instrument_id_hash.hex()
        named = (e for e in (await api.registry()).instruments if e.instrument_id_hash == hashed)
        if not (instrument := next(named, None)):
            fail("the intent is for an instrument that this registry does not have", REFUSED)
        setting = await _Setting.ask(api, parent.principal_did, str(instrument.instrument), lasting)
        body = make_cart(
            intent=parent,
            payee=option("--to", parse_did, to),
            total_amount=setting.money.parse("--amount", amount),
            expires_at=setting.end,
        )
        setting.agree(body, yes)
        out.write_bytes(sign(api.signer, body).to_bundle())
    say(f"Signed and saved as {out}")


@commands.command()
@blocking
async def inspect(
    file: File,
    decimals: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=18,
            help="The number of decimal places that the instrument has. Without this option,"
            " amounts are shown in the instrument's smallest units.",
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show what a mandate's file allows, offline.

    The signature is verified only if the signer is a did:key.
    """
    from resolvers import did_key
    from validator.cli.mandate_files import read_bundle
    from validator.cli.words import Money, describe

    bundle, reports = read_bundle(file), []
    for body in bundle.bodies():
        signature, verified = bundle.signature(type(body)), None
        if signature and signature.signer.startswith("did:key:"):
            keys = did_key.resolve(signature.signer).signing_keys
            verified = bool(signature.verifying_key(body.root, keys))
        signer = signature.signer if signature else None
        reports.append(
            {"kind": body.NAME, "root": body.root.hex(), "signer": signer, "verified": verified}
            | {"body": body.to_json()}
        )
        if not as_json:
            for line in describe(body, Money() if decimals is None else Money("tokens", decimals)):
                say(line)
            state = {True: "verified", False: "NOT VALID", None: "not verified"}[verified]
            say(f"  Root: {body.root.hex()}")
            say(f"  Signature of {signer}: {state}" if signer else "  It is not signed.")
    if as_json:
        print_json(reports)
    if any(report["verified"] is False for report in reports):
        raise typer.Exit(REFUSED)


@commands.command("hand-in")
@blocking
async def hand_in(file: File, key: KeyPath, validator: ValidatorUrl = LOCAL_VALIDATOR) -> None:
    """Upload a file of signed mandates to the validator, and print its URI.

    A payment refers to those mandates by giving the URI as `mandate_uri` in its metadata.
    """
    from validator.cli.mandate_files import read_file

    async with client(validator, key) as api:
        say(await api.hand_in(read_file(file)))
