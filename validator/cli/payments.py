"""Commands for paying, and for asking what became of a payment."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from validator.cli import discovery
from validator.cli.acting import ActingAgent, acting_as
from validator.cli.common import (
    LOCAL_VALIDATOR,
    REFUSED,
    UNDECIDED,
    AsJson,
    InstrumentName,
    KeyPath,
    LedgerAddress,
    OwnerKey,
    ValidatorUrl,
    blocking,
    client,
    connection,
    fail,
    option,
    print_json,
    say,
)
from validator.cli.funds import money_of

if TYPE_CHECKING:
    from validator.api import VerdictInfo
    from validator.cli.words import Money
    from validator.wallet import Payment, ValidatorClient

commands = typer.Typer()

_ALL = "all"
_ENDINGS = {
    None: "It is under way",
    "completed": "It has settled",
    "failed": "It has ended, and nothing was paid",
    "unreadable": "It has ended in a way that the validator cannot read",
}


@commands.command()
@blocking
async def pay(
    context: typer.Context,
    amount: Annotated[
        str,
        typer.Argument(
            help=f"The amount to pay, such as 19.99, or `{_ALL}` for the whole balance."
        ),
    ],
    to: Annotated[
        str,
        typer.Option(
            metavar="DID|PARTY", callback=discovery.did_or_party, help="Who receives the payment."
        ),
    ],
    agent: ActingAgent = None,
    key: OwnerKey = None,
    mandate: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE",
            help="The file of a delegation, an intent or a cart to pay under. Repeat the option"
            " for each file.",
        ),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Ask what the verdict would be, and send nothing.")
    ] = False,
    wait: Annotated[
        str, typer.Option(metavar="DURATION", help="How long to wait for the verdict.")
    ] = "1m",
    expires: Annotated[
        str,
        typer.Option(
            metavar="DURATION",
            help="How long the payment has to settle. After that it expires, and its funds can"
            " be taken back.",
        ),
    ] = "10m",
    instrument: InstrumentName = None,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    ledger: LedgerAddress = None,
    as_json: AsJson = False,
    grant: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The file of a grant to pay under.")
    ] = None,
    idempotency_key: Annotated[
        str | None,
        typer.Option(
            metavar="TEXT",
            help="A unique name for this payment. If you run the command again with the same"
            " name, nothing is paid twice.",
        ),
    ] = None,
    reason: Annotated[
        str | None,
        typer.Option(
            metavar="TEXT",
            help="Why the agent wants to pay. The owner reads this text if the payment needs"
            " approval.",
        ),
    ] = None,
) -> None:
    """Make a payment, and wait for the validator's verdict.

    If you pay a DID under an intent, the command also signs the cart for that purchase.

    The exit status is 0 if the payment was certified, 1 if it was rejected, 2 after an error, and 3
    if it is undecided or waits for approval.
    """
    import asyncio
    import uuid
    from contextlib import suppress

    from validator.cli.mandate_files import read_grant, read_mandate
    from validator.cli.resume import ResumeCommand
    from validator.ledger import LedgerError
    from validator.mandates.dids import parse_did, parse_party
    from validator.mandates.idempotency import parse_idempotency_key
    from validator.mandates.times import parse_duration
    from validator.wallet import Mandate

    patience = option("--wait", parse_duration, wait)
    lasting = option("--expires", parse_duration, expires)
    to_did = to.startswith("did:")
    option("--to", parse_did if to_did else parse_party, to)
    given = idempotency_key
    name = (
        str(uuid.uuid4())
        if given is None
        else option("--idempotency-key", parse_idempotency_key, given)
    )
    if agent:
        acting = acting_as(context, agent, validator, "key", "grant", "mandate")
        acting.folder.mandate()  # This raises a clear error if the agent has no mandate yet.
        key, grant, validator = acting.folder.key_file, acting.folder.grant_file, acting.validator
        mandate, ledger = [acting.folder.delegation_file], ledger or acting.ledger()
    elif not (key or mandate or grant) and (home := discovery.home()) and home.agents():
        # A forgotten --agent must not spend the owner's own funds, which no limit guards.
        context.fail(f"Give --agent NAME, or --key {home.key_file} to pay from your own funds.")
    key = discovery.own_key(context, key) or Path()
    async with client(validator, key) as api, connection(ledger) as participant:
        under = read_mandate(api.signer.did, mandate) if mandate else None
        wallet = await api.wallet(participant, instrument)
        money, receiver = money_of(wallet), await api.account_of(to, instrument) if to_did else to
        asked = None if amount == _ALL else money.parse("AMOUNT", amount)
        payment = await wallet.find_payment(name, receiver, asked) if given else None
        if payment and payment.transfer:
            asked = money.parse("AMOUNT", payment.transfer.amount)
        units = asked or await wallet.balance()
        if grant and not under and (await api.agent()).enrolment.controller:
            fail("--mandate: an agent with a controller needs its delegation as well as a grant")
        if grant:
            under = replace(under or Mandate(api.signer.did), grant=read_grant(grant))
        if under and not payment:
            ends = datetime.fromisoformat((await api.registry()).now) + lasting
            # A dry run asks the owner nothing, and `prepare` asks only under a delegation.
            to_prepare = replace(under, delegation=None) if dry_run else under
            with _reporting_approvals(money.show(units), as_json):
                prepared = await api.prepare(to_prepare, to, units, ends, reason=reason)
            under = replace(prepared, delegation=under.delegation)
        if dry_run and not payment:
            verdict = await api.dry_run(
                receiver, money.decimal(units), under, wallet.registry.instrument
            )
            _show_verdict(verdict, money, as_json, "would be ")
            raise typer.Exit(REFUSED if verdict.reason else 0)
        resume = ResumeCommand(
            ["pay", money.decimal(units)],
            to=to,
            key=key,
            mandate=mandate,
            grant=grant,
            wait=wait,
            expires=expires,
            instrument=instrument,
            validator=validator,
            ledger=participant.settings.address,
            json=as_json,
            idempotency_key=name,
        )
        # The key is printed before anything is sent, since a process that is killed cannot print it
        # later.
        if not given:
            say(f"Idempotency key: {name}", err=True, dim=True)
        with resume.shown_if_undecided():
            payment = payment or await wallet.pay(
                receiver, units, under, expires_in=lasting, idempotency_key=name
            )
            with suppress(TimeoutError, LedgerError):  # It was sent, so it is only undecided.
                await asyncio.wait_for(payment.verdict(), patience.total_seconds())
            await _report_payment(api, payment, money, units, as_json)


@contextmanager
def _reporting_approvals(amount: str, as_json: bool) -> Iterator[None]:
    from validator.wallet import ApprovalDeclined, ApprovalPending

    try:
        yield
    except (ApprovalPending, ApprovalDeclined) as error:
        is_pending, id = isinstance(error, ApprovalPending), error.approval.id
        if as_json:
            state = "approval_pending" if is_pending else "approval_declined"
            print_json({"state": state, "approval": id})
        elif is_pending:
            say(f"Waiting for approval: {amount} needs the owner's approval", fg="yellow")
            say(
                "Nothing is paid or locked. The owner answers on the owner's page, or with",
                err=True,
            )
            say("`canton-mandate approvals`. Run this command again after that.", err=True)
        else:
            say(f"Declined: the owner has said no to {amount}", fg="red")
        raise typer.Exit(UNDECIDED if is_pending else REFUSED) from None


async def _report_payment(
    api: ValidatorClient, payment: Payment, money: Money, units: int, as_json: bool
) -> None:
    from contextlib import suppress

    from validator.cli.words import show_refusal
    from validator.rules.remedies import REMEDIES
    from validator.wallet import PaymentState, ValidatorError

    state, amount = payment.state, money.show(units)
    if as_json:
        ids = {"id": payment.id, "update_id": payment.update_id}
        key = {"idempotency_key": payment.idempotency_key, "repeat": payment.is_repeat}
        result = {"state": state, "reason": payment.reason_code, "amount": str(units)}
        print_json({**result, **ids, **key})
    elif state is PaymentState.SETTLED:
        say(f"Settled: {amount}", fg="green")
    elif state is PaymentState.CERTIFIED:
        say(f"Certified: {amount} waits for the receiver to accept it", fg="green")
    elif state is PaymentState.REJECTED:
        say(f"Rejected, {payment.reason}", fg="red")
        with suppress(ValidatorError):
            show_refusal(await api.verdict(payment.id), money)
        for remedy in (text for code, text in REMEDIES.items() if code == payment.reason_code):
            say(remedy, err=True)
    elif state is PaymentState.RETURNED:
        fate = f"was not paid: {payment.error}" if payment.error else "was withdrawn or declined"
        say(f"Returned: {amount} {fate}")
    elif payment.error:
        say(f"Not paid yet: {payment.error}")
    else:
        say(f"No verdict yet. Do not pay again: ask with `canton-mandate verdict {payment.id}`")
    if not as_json:  # Scripts compare standard output with the result alone.
        if payment.is_repeat:
            say("An earlier try made this payment. Nothing more was paid.", err=True)
        say(f"Payment id: {payment.id or payment.update_id}", err=True)
    if state in (PaymentState.SUBMITTED, PaymentState.UNKNOWN):
        raise typer.Exit(UNDECIDED)
    if state in (PaymentState.REJECTED, PaymentState.RETURNED):
        raise typer.Exit(REFUSED)


def _show_verdict(verdict: VerdictInfo, money: Money, as_json: bool, tense: str) -> None:
    from validator.cli.words import show_refusal

    if as_json:
        print_json(verdict.model_dump(mode="json"))
    elif verdict.decision == "certify":
        say(f"It {tense}certified", fg="green")
    elif verdict.decision == "reject":
        why = f", {verdict.reason}: {verdict.sentence}" if verdict.reason else ""
        say(f"It {tense}rejected{why}", fg="red")
        show_refusal(verdict, money)
    else:
        say("It has no verdict")


@commands.command()
@blocking
async def verdict(
    id: Annotated[str, typer.Argument(help="The id of the payment, as `pay` printed it.")],
    key: KeyPath,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    as_json: AsJson = False,
) -> None:
    """Ask what became of a payment that you or your agent made.

    The exit status has the same meaning as for `pay`.
    """
    from validator.cli.words import Money

    async with client(validator, key) as api:
        found, registry = await api.verdict(id), await api.registry()
    instrument = registry.instrument(str(found.instrument))
    if not as_json:
        say(_ENDINGS[found.outcome])
        if found.shadow:
            say("It was let through in shadow mode, whatever its verdict")
    if found.decision or as_json or not found.outcome:
        _show_verdict(found, Money(instrument.id, instrument.decimals), as_json, "was ")
    if found.outcome == "failed" or (
        not found.outcome and found.decision == "reject" and not found.shadow
    ):
        raise typer.Exit(REFUSED)
    if found.outcome == "unreadable" or not (found.outcome or found.decision):
        raise typer.Exit(UNDECIDED)
