"""Commands for delegation grants."""

from __future__ import annotations

from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from validator.cli import discovery
from validator.cli.common import (
    LOCAL_VALIDATOR,
    REFUSED,
    UNDECIDED,
    AsJson,
    InstrumentName,
    KeyPath,
    ValidatorUrl,
    blocking,
    client,
    fail,
    option,
    print_json,
    reported,
    say,
    warn,
)
from validator.cli.mandates import Agent, Lasting, Out, Yes
from validator.cli.receipts import Jwks, read_action, read_jwks, read_receipt, show_report

if TYPE_CHECKING:
    from resolvers import Document
    from validator.api import RegistryInfo
    from validator.cli.words import Money
    from validator.wallet import GrantChain, ValidatorClient

from validator.cli.revocation import report_revocation

commands = typer.Typer(
    help="Manage grants, which let an agent pay only the merchants that they name.",
    no_args_is_help=True,
)

_PER_PAYMENT = typer.Option(
    metavar="AMOUNT", help="The most that the agent may spend in one payment, such as 19.99."
)
_PER_PERIOD = typer.Option(
    metavar="AMOUNT", help="The most that the agent may spend in any one --period."
)
_PERIOD = typer.Option(
    metavar="DURATION",
    help="The length of the rolling window to which --per-period applies, such as 1h or 7d.",
)
_MERCHANT = typer.Option(
    metavar="DID|PARTY|NAME",
    help="A merchant that the agent may pay. A name can be one of your own or one that"
    " the operator has set. Repeat the option for each merchant.",
)
File = Annotated[Path, typer.Argument(metavar="FILE", help="The grant's file.")]
Documents = Annotated[
    list[Path] | None,
    typer.Option(
        metavar="FILE",
        help="A signer's DID document, which is needed unless the signer is a did:key."
        " Repeat the option for each signer.",
    ),
]


@commands.command()
@blocking
async def issue(
    context: typer.Context,
    key: KeyPath,
    agent: Agent,
    per_payment: Annotated[str, _PER_PAYMENT],
    per_period: Annotated[str, _PER_PERIOD],
    merchant: Annotated[list[str], _MERCHANT],
    lasting: Lasting,
    out: Out,
    period: Annotated[str, _PERIOD] = "1d",
    depth: Annotated[
        int,
        typer.Option(
            min=1,
            max=32,
            help="Use 2 for an allowance that covers many payments. A depth of 1 allows a single"
            " payment, and 3 or more lets the agent pass on an allowance with `grant"
            " narrow`.",
        ),
    ] = 1,
    instrument: InstrumentName = None,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    yes: Yes = False,
) -> None:
    """Give your agent a grant to pay the merchants you name.

    You sign the grant as the agent's controller (its owner). The limits of the agent's delegation
    still apply.
    """
    from validator.cli.mandate_files import check_output
    from validator.cli.words import Money
    from validator.mandates.dids import parse_did
    from validator.mandates.times import parse_duration
    from validator.rules import Profile, Requirement
    from validator.wallet import issue_grant

    check_output(out, None)
    async with client(validator, key) as api:
        enrolment = (await api.agent(option("--agent", parse_did, agent))).enrolment
        if enrolment.controller and api.signer.did == enrolment.did:
            fail("only its controller can give an agent a grant: see `grant narrow`", REFUSED)
        registry = await api.registry()
        chosen = registry.instrument(instrument, default=enrolment.instrument)
        if not chosen.ticker:
            fail(
                f"the operator has given {chosen.id} no `ticker`, so no grant can name it",
                REFUSED,
                advice="Ask the operator to set one.",
            )
        money = Money(chosen.id, chosen.decimals)
        chain = issue_grant(
            api.signer,
            delegatee=enrolment.did,
            cap_per_tx=money.parse("--per-payment", per_payment),
            cap_per_period=money.parse("--per-period", per_period),
            period=option("--period", parse_duration, period),
            merchants=[await _merchant(api, registry, each) for each in merchant],
            currencies=[f"urn:x402:currency:{chosen.ticker}"],
            expires_at=_after(registry, lasting),
            max_chain_length=depth,
        )
        is_enforced = registry.mode == "enforce" and registry.profile is Profile.STRICT
        if Requirement.GRANT not in enrolment.requires or not is_enforced:
            warn(
                "the agent can leave the grant out, unless the registry is strict and the operator"
                " has run `enroll --update --add-require grant`."
            )
        if discovery.is_default(context, "depth"):
            warn(
                "this grant pays only once, whatever its caps. For an allowance that covers many"
                " payments, add --depth 2."
            )
        await _keep(api, chain, money, out, yes)


@commands.command()
@blocking
async def narrow(
    file: File,
    key: KeyPath,
    out: Out,
    agent: Annotated[
        str | None,
        typer.Option(
            metavar="DID",
            callback=discovery.did_or_party,
            help="The agent that receives the narrower grant. By default, you receive it yourself.",
        ),
    ] = None,
    per_payment: Annotated[str | None, _PER_PAYMENT] = None,
    per_period: Annotated[str | None, _PER_PERIOD] = None,
    period: Annotated[str | None, _PERIOD] = None,
    merchant: Annotated[list[str] | None, _MERCHANT] = None,
    lasting: Annotated[
        str | None,
        typer.Option(
            "--for",
            metavar="DURATION",
            help="How long the narrower grant lasts, such as 12h. It never outlasts the original"
            " grant.",
        ),
    ] = None,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    yes: Yes = False,
) -> None:
    """Pass on a part of a grant that you hold.

    Any limit that you leave out stays as it is in the original grant.
    """
    from validator.cli.mandate_files import check_output, read_grant
    from validator.mandates.times import parse_duration
    from validator.wallet import narrow_grant

    check_output(out, None)
    async with client(validator, key) as api:
        parent, registry = read_grant(file), await api.registry()
        money, end = _money(registry, parent), datetime.fromisoformat(parent.leaf.end.text)
        chain = narrow_grant(
            api.signer,
            parent,
            delegatee=agent,
            cap_per_tx=money.parse("--per-payment", per_payment) if per_payment else None,
            cap_per_period=money.parse("--per-period", per_period) if per_period else None,
            period=option("--period", parse_duration, period) if period else None,
            merchants=[await _merchant(api, registry, each) for each in merchant or ()] or None,
            expires_at=min(end, _after(registry, lasting)) if lasting else None,
        )
        await api.register_grant(parent)
        if (status := (await api.grant(parent.leaf.hash)).status) != "active":
            fail(
                f"the grant is {status}, so no part of it can be passed on",
                REFUSED,
                advice="Ask its delegator for a new one.",
            )
        if agent not in (None, api.signer.did):
            warn(f"{agent} can pay only if {parent.grants[0].delegator} is an authority for it.")
        if chain.leaf.max_chain_length == 1:
            warn("this part pays only once. One that pays many times needs a parent of --depth 3.")
        await _keep(api, chain, money, out, yes)


@commands.command("list")
@blocking
async def list_(
    key: KeyPath,
    count: Annotated[
        int, typer.Option(min=1, max=10_000, help="The largest number of grants to list.")
    ] = 50,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    as_json: AsJson = False,
) -> None:
    """List the grants that you gave or hold.

    Each grant is shown with the amount that is left. The grant that ends last comes first.
    """
    from validator.cli.grant_list import fetch_grants, show_grants

    async with client(validator, key) as api:
        listed, registry = await fetch_grants(api, count + 1), await api.registry()
    if as_json:
        print_json([each.model_dump(mode="json") for each in listed[:count]])
    else:
        show_grants(listed[:count], registry)
    if len(listed) > count:
        warn(f"there are more than {count}. Raise --count to see them.")


@commands.command()
@blocking
async def inspect(
    file: File,
    key: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Also ask the validator how much of the grant is left, and sign the request"
            " with this key file.",
        ),
    ] = None,
    document: Documents = None,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    as_json: AsJson = False,
) -> None:
    """Show what a grant allows, and verify its signatures.

    If the grant was narrowed from other grants, those are shown and verified too.
    """
    from validator.cli.mandate_files import read_grant
    from validator.cli.words import Money, describe_grant
    from validator.mandates import Malformed
    from validator.wallet.grants import verify_links

    chain, documents, money, left = read_grant(file), _read_documents(document), Money(), None
    try:
        unverified = verify_links(chain, documents)
    except Malformed as error:
        fail(error, REFUSED)
    if key:
        async with client(validator, key) as api:
            money, left = _money(await api.registry(), chain), await api.grant(chain.leaf.hash)
    if as_json:
        grants = [each.to_json() for each in chain.grants]
        state = left.model_dump(mode="json") if left else {"grant_hash": chain.leaf.hash}
        return print_json(state | {"grants": grants, "unverified_signers": unverified})
    for line in (line for grant in chain.grants for line in describe_grant(grant, money)):
        say(line)
    say(f"Not verified: {', '.join(unverified)}" if unverified else "Every signature is verified.")
    if left:
        say(f"It is {left.status}, with {money.show(left.remaining)} left now.")
    return None


@commands.command()
@blocking
async def revoke(file: File, key: KeyPath, validator: ValidatorUrl = LOCAL_VALIDATOR) -> None:
    """Revoke a grant and every grant narrowed from it.

    You must have issued this grant, or a grant from which it was narrowed.
    """
    from validator.cli.mandate_files import read_grant

    async with client(validator, key) as api:
        revoked = await api.revoke_grant(read_grant(file))
    if revoked.unseen or revoked.shadow:
        report_revocation(revoked, "Revoked", api.signer.did)
    else:
        say(f"Revoked the grant {revoked.subjects[0]}")


@commands.command("cross-check")
@reported()
def cross_check(
    file: File,
    receipt: Annotated[
        Path, typer.Option(metavar="FILE", help="The file that holds the payment's receipt.")
    ],
    action: Annotated[
        Path,
        typer.Option(
            metavar="FILE",
            help="The JSON file that describes the action that was paid for (its preimage).",
        ),
    ],
    jwks: Jwks,
    document: Documents = None,
    as_json: AsJson = False,
) -> None:
    """Check a receipt against a grant and an action, offline.

    The command says whether the agent that acted is the same agent that was authorised and that
    paid. The exit status is 0 if it is, 1 if it is not, 2 if a file cannot be read, and 3 if a
    signature could not be verified.
    """
    from validator import x402
    from validator.cli.mandate_files import read_grant

    preimage, keys, documents = read_action(action), read_jwks(jwks), _read_documents(document)
    chain = read_grant(file)
    report = read_receipt(
        receipt, lambda text: x402.cross_check(chain, text, preimage, keys, documents)
    )
    print_json(asdict(report)) if as_json else show_report(report)
    if not report.is_authentic:
        raise typer.Exit(UNDECIDED)


def _after(registry: RegistryInfo, lasting: str) -> datetime:
    from validator.mandates.times import parse_duration

    return datetime.fromisoformat(registry.now) + option("--for", parse_duration, lasting)


def _money(registry: RegistryInfo, chain: GrantChain) -> Money:
    from validator.cli.grant_list import money_of

    return money_of(registry, chain.leaf)


async def _merchant(api: ValidatorClient, registry: RegistryInfo, given: str) -> str:
    from validator.owner.payees import merchant_for

    return await merchant_for(api, registry, discovery.names(), given)


async def _keep(
    api: ValidatorClient, chain: GrantChain, money: Money, out: Path, yes: bool
) -> None:
    from validator.cli.words import describe_grant

    for line in describe_grant(chain.leaf, money):
        say(line)
    if not yes and not typer.confirm("Give it?"):
        fail("nothing was given", REFUSED)
    await api.register_grant(chain)
    out.write_bytes(chain.to_bytes())
    say(f"Signed, registered and saved as {out}")


def _read_documents(files: list[Path] | None) -> list[Document]:
    from resolvers import Document
    from resolvers.documents import MAX_DOCUMENT_BYTES, MAX_DOCUMENT_DEPTH
    from validator.files import naming, read_text
    from validator.mandates.documents import parse_json, parse_object

    documents = []
    for file in files or ():
        with naming(file):
            text = read_text(file, limit=MAX_DOCUMENT_BYTES)
            members = parse_object(parse_json(text, max_depth=MAX_DOCUMENT_DEPTH))
        documents.append(Document.parse(str(members.get("id")), members))
    return documents
