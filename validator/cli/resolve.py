"""The command that shows a DID as the validator sees it."""

from typing import Annotated

import typer

from validator.cli import discovery
from validator.cli.common import REFUSED, AsJson, OptionalConfig, blocking, fail, print_json, say

commands = typer.Typer()


@commands.command()
@blocking
async def resolve(
    did: Annotated[
        str,
        typer.Argument(metavar="DID", callback=discovery.did_or_party, help="The DID to look up."),
    ],
    config: OptionalConfig = None,
    as_json: AsJson = False,
) -> None:
    """Look up a DID, and show its signing keys, its controller and its party hint.

    The party hint is the first part of the id of the DID's party. Without --config, only a did:key
    can be looked up.

    The exit status is 0 if the DID resolves, 1 if it is not found or not allowed, and 2 if the
    lookup could not be completed.
    """
    from resolvers import Resolver, ResolverSettings
    from validator.mandates.dids import canonical_did, did_method, parse_did, party_hint
    from validator.runtime import load_settings

    method, settings = did_method(parse_did(did)), load_settings(config) if config else None
    if not settings and method != "key":
        fail(f"did:{method} needs --config: without one, only did:key is resolved", REFUSED)
    if settings and method not in settings.registry.did_methods:
        fail(f"registry.did_methods does not list {method}", REFUSED)
    async with Resolver(settings.resolvers if settings else ResolverSettings()) as resolver:
        document = await resolver.resolve(canonical_did(did))

    keys = [key.hex() for key in document.signing_keys]
    if as_json:
        print_json(
            {
                "did": did,
                "party_hint": party_hint(did),
                "active": document.active,
                "signing_keys": keys,
                "controllers": document.controllers,
                "delegation_uris": document.delegation_uris,
            }
        )
        return
    say(did, bold=True)
    for name, values in (
        ("party hint", [party_hint(did)]),
        ("status", ["active" if document.active else "revoked, suspended or deactivated"]),
        ("signing key", keys or ["none: only an Ed25519 key can sign a mandate"]),
        ("controller", document.controllers),
        ("delegation at", document.delegation_uris),
    ):
        for value in values:
            say(f"  {name:<14}{value}")
