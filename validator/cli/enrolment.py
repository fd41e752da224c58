"""The operator's commands for taking on agents and seeing where they stand."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from validator.cli import discovery
from validator.cli.common import (
    REFUSED,
    AsJson,
    Config,
    blocking,
    fail,
    opened,
    print_json,
    say,
    validated,
    warn,
)
from validator.cli.parties import RecoveryKey, enroll_external

commands = typer.Typer()

_NONE = "none"


@commands.command()
@blocking
async def enroll(
    config: Config,
    did: Annotated[
        str | None,
        typer.Argument(
            metavar="[DID]",
            callback=discovery.did_or_party,
            help="The DID to enrol. Leave it out if you give --csv.",
        ),
    ] = None,
    controller: Annotated[
        str | None,
        typer.Option(
            metavar="DID",
            callback=discovery.did_or_party,
            help="The DID of the agent's controller (its owner), or `none`. The default is the"
            " controller that the agent's DID document names.",
        ),
    ] = None,
    require: Annotated[
        list[str] | None,
        typer.Option(
            metavar="WHAT",
            help="What every payment must come with: intent, cart, approved_cart, grant, or"
            " none. Repeat the option for each requirement. The list replaces the earlier"
            " one.",
        ),
    ] = None,
    instrument: Annotated[
        str | None,
        typer.Option(metavar="ID", help="The only instrument that the agent may spend, or `any`."),
    ] = None,
    party: Annotated[
        str | None,
        typer.Option(
            metavar="ID",
            callback=discovery.party,
            help="Bind the DID to this existing party instead of allocating a new party.",
        ),
    ] = None,
    proof: Annotated[
        str | None,
        typer.Option(
            metavar="HEX",
            help="The signature from `key prove`. It is needed when --party is in a namespace"
            " that the validator does not trust.",
        ),
    ] = None,
    update: Annotated[
        bool,
        typer.Option(
            "--update",
            help="Change an existing enrolment. Any term that you leave out stays as it is.",
        ),
    ] = False,
    csv: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Enrol every row of this CSV file. If any row is wrong, nobody is enrolled.",
        ),
    ] = None,
    add_require: Annotated[
        list[str] | None,
        typer.Option(
            metavar="WHAT",
            help="Add a requirement, as for --require, and keep the existing ones. Repeat the"
            " option for each requirement.",
        ),
    ] = None,
    signing: Annotated[
        str | None,
        typer.Option(
            metavar="HOW",
            help="Give the agent an external party, whose keys are kept outside the participant,"
            " and choose who signs for it: joint, certifier, custodial or agent.",
        ),
    ] = None,
    key: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE",
            help="The controller's or the agent's key file, to sign the creation of the external"
            " party. Repeat the option to give both.",
        ),
    ] = None,
    recovery_key: RecoveryKey = None,
    ledger_user: Annotated[
        str | None,
        typer.Option(
            metavar="USER",
            help="Let this ledger user act as the party. If the ledger requires authentication,"
            " the default is a new user whose id is the party's hint (the part of its id"
            " before `::`).",
        ),
    ] = None,
    ignore_column: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Skip this column of the CSV file. Repeat the option for each column.",
        ),
    ] = None,
) -> None:
    """Enrol a DID by binding it to a party and a controller, and print the party.

    The exit status is 0 if the DID was enrolled, 1 if the request was refused, 2 after an error,
    and 3 if the party needs more signatures.
    """
    from validator.api import EnrolmentRequest
    from validator.cli.enrolment_file import read_requests, report_faults
    from validator.operations import onboarding
    from validator.operations.enrol import Refusals, enroll_all

    terms = {"controller": controller, "instrument": instrument, "party": party, "proof": proof}
    terms |= {"signing": signing, "ledger_user": ledger_user}
    if bool(did) == bool(csv) or (csv and (require or add_require or any(terms.values()))):
        fail("give either a DID with its terms, or --csv")
    if ignore_column and not csv:
        fail("--ignore-column is for a file. Leave it out, or give --csv.")
    if csv:
        requests = await read_requests(csv, config, update=update, ignored=ignore_column or ())
    else:
        given: dict[str, object] = {name: value for name, value in terms.items() if value}
        if controller == _NONE:
            given["controller"] = None
        if require:
            given["requires"] = [] if require == [_NONE] else require
        if add_require:
            given["add_requires"] = add_require
        requests = {"": validated(EnrolmentRequest, did=did, update=update, **given)}
    async with opened(config) as runtime:
        if did and (how := await onboarding.signing_for(runtime, requests[""])):
            await enroll_external(runtime, requests[""], how, key or [], recovery_key)
            return
        before = await runtime.store.run(
            lambda tx: {r.did: tx.enrolments.of_identity(r.did) for r in requests.values()}
        )
        try:
            enrolments = await enroll_all(runtime, requests)
        except Refusals as error:
            if not csv:
                raise
            report_faults(csv, error.faults, REFUSED)
    for enrolment in enrolments:
        say(f"{enrolment.party} {enrolment.did}" if csv else enrolment.party)
        earlier = before[enrolment.did]
        if earlier and (removed := earlier.requires - enrolment.requires):
            warn(
                f"{enrolment.did} is no longer required to have: {', '.join(sorted(removed))}."
                " The list that you gave replaced the old one. Use --add-require to add to it."
            )
        if not enrolment.governed:
            warn(
                f"{enrolment.did} is ungoverned: with no controller and nothing required, its party"
                " can send without any mandate. That suits a person or a shop, and no agent."
            )
        elif not enrolment.controller:
            warn(f"{enrolment.did} has no controller, so it sets its own limits.")


@commands.command()
@blocking
async def agents(
    config: Config,
    did: Annotated[
        str | None,
        typer.Argument(
            metavar="[DID]",
            callback=discovery.did_or_party,
            help="Show only this DID's enrolment, in full.",
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """List the enrolled agents, with what is left of each budget."""
    from validator.cli.words import show_agent
    from validator.ledger import LedgerError
    from validator.operations.reports import agent_report, enrolment_of

    async with opened(config) as runtime:
        settings = runtime.settings
        try:
            now = await runtime.clock.now()
        except LedgerError as error:
            warn(f"budgets are as of the store's last update, since the time is unknown: {error}")
            now = await runtime.store.run(lambda tx: tx.position.record_time)
        enrolments = await runtime.store.run(
            lambda tx: [enrolment_of(tx, did, None, settings)] if did else tx.enrolments.all()
        )
        # One transaction each, so that a long list does not hold up the daemon.
        reports = [
            await runtime.store.run(
                partial(agent_report, enrolment=each, settings=settings, now=now)
            )
            for each in enrolments
        ]
    if as_json:
        listed = [report.model_dump(mode="json") for report in reports]
        print_json(listed[0] if did else listed)
        return
    for report in reports:
        show_agent(report, settings.decimals, in_full=bool(did))
    if not reports:
        say("Nobody is enrolled.")
