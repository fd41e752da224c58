"""Commands for key files."""

from pathlib import Path
from typing import Annotated

import typer

from validator.cli import common, discovery
from validator.cli.common import blocking, fail, option, print_json, say, signer

commands = typer.Typer(
    help="Create and use the key files with which owners and agents sign.", no_args_is_help=True
)

File = Annotated[Path, typer.Argument(metavar="FILE", help="The path of the key file.")]
AsDid = Annotated[
    str | None,
    typer.Option(
        "--did",
        metavar="DID",
        help="The DID whose document lists this key. The default is the did:key that is"
        " derived from the key.",
    ),
]


@commands.command()
@blocking
async def new(
    file: File,
    did: AsDid = None,
    passphrase: Annotated[
        bool,
        typer.Option(
            "--passphrase",
            help="Encrypt the key with a passphrase, which you type or set in"
            " CANTON_MANDATE_PASSPHRASE.",
        ),
    ] = False,
) -> None:
    """Create a key file, and print its DID.

    Only you can read the file.
    """
    from validator.wallet import Key, save_key

    if did and did.startswith("did:key:"):
        fail("a did:key follows from its key, so it cannot be chosen. Leave --did out.")
    key = Key.generate(did)
    save_key(key, file, common.passphrase("New passphrase", twice=True) if passphrase else None)
    say(key.did)


@commands.command()
@blocking
async def external(
    file: File,
    public_key: Annotated[str, typer.Option(metavar="HEX", help="The Ed25519 public key, in hex.")],
    command: Annotated[
        str,
        typer.Option(
            metavar="TEXT",
            help="The command that signs. It must read a message in hex, and print the signature"
            " in hex.",
        ),
    ],
    did: AsDid = None,
) -> None:
    """Create a key file that signs by running a command.

    Use this for a private key that is kept elsewhere, such as in a hardware module. The key's DID
    is printed.
    """
    import shlex

    from resolvers import did_key
    from validator.mandates.dids import parse_did
    from validator.mandates.forms import parse_bytes32
    from validator.wallet.key_files import CommandSigner, save_key

    public = option("--public-key", parse_bytes32, public_key)
    try:
        program, *arguments = shlex.split(command)
    except ValueError:
        fail("--command: it is empty, or a quotation mark is not closed")
    key = CommandSigner(parse_did(did or did_key.did_of(public)), public, [program, *arguments])
    save_key(key, file)
    say(key.did)


@commands.command()
@blocking
async def show(file: File) -> None:
    """Print a key file's DID."""
    from validator.wallet.key_files import read_key_file

    say(read_key_file(file).did)


@commands.command()
@blocking
async def document(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...",
            help="The key files to list. They must all belong to the same did:web.",
        ),
    ],
    controller: Annotated[
        str | None,
        typer.Option(
            metavar="DID",
            callback=discovery.did_or_party,
            help="The DID that the document names as its controller (the agent's owner).",
        ),
    ] = None,
) -> None:
    """Print the DID document for a did:web.

    The document lists the keys that you give. The command also says at which URL to host it.
    """
    from resolvers import did_web
    from validator.wallet import did_document
    from validator.wallet.key_files import read_key_file

    keys = [read_key_file(file) for file in files]
    did = keys[0].did
    if not did.startswith("did:web:") or any(key.did != did for key in keys):
        fail("the keys must be of one did:web, as made by `key new FILE --did did:web:HOST`")
    say(f"Host this at {did_web.url_of(did)}", err=True)
    print_json(did_document(did, *(key.public_key for key in keys), controller=controller))


@commands.command()
@blocking
async def prove(
    file: File, party: Annotated[str, typer.Argument(help="The id of the party.")]
) -> None:
    """Sign a statement that a party belongs to your DID.

    The operator passes the printed signature to `enroll --party PARTY --proof HEX`.
    """
    from validator.wallet import prove_party

    say(prove_party(signer(file), party))
