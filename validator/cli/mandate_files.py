"""Reading mandate and grant files.

A mandate's file is a bundle with one signed body, and a grant's file holds its whole chain.
"""

import os
from contextlib import suppress
from pathlib import Path

from validator.cli.common import fail
from validator.files import naming, read_bytes
from validator.mandates import Bundle, Malformed
from validator.mandates.bodies import Body
from validator.mandates.bundle import MAX_BUNDLE_BYTES
from validator.mandates.grants import MAX_CHAIN_BYTES
from validator.wallet import GrantChain, Mandate


def read_file(path: Path) -> bytes:
    """The file's bytes, if every body and signature in them is well formed."""
    with naming(path):
        if b'"delegate_pseudonym"' in (data := read_bytes(path, limit=MAX_BUNDLE_BYTES)):
            raise Malformed("it is a grant's file, for --grant and the `grant` commands")
        bundle = Bundle.parse(data)
        if not [bundle.signature(type(body)) for body in bundle.bodies()]:
            raise Malformed("it has no delegation, intent or cart")
    return data


def read_bundle(path: Path) -> Bundle:
    return Bundle.parse(read_file(path))


def read_mandate(principal: str, paths: list[Path]) -> Mandate:
    return Mandate.from_bundles(principal, map(read_file, paths))


def check_output(path: Path, kind: type[Body] | None) -> None:
    """Check, before signing, that the file is writable and replaces only a file of its kind."""
    if not path.parent.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        fail(f"--out: cannot write {path}")
    if path.exists() and not kind:
        fail(f"--out: {path} exists, and you may need that file to revoke an earlier grant")
    if path.exists() and kind:
        with suppress(Malformed):
            if [type(body) for body in read_bundle(path).bodies()] == [kind]:
                return
        fail(f"--out: {path} exists and is no {kind.NAME}, so it is not overwritten")


def read_grant(path: Path) -> GrantChain:
    with naming(path):
        return GrantChain.parse(read_bytes(path, limit=MAX_CHAIN_BYTES))


def read_subjects(path: Path) -> list[str]:
    """What revoking a file revokes: its mandates' roots, or its last grant."""
    with suppress(Malformed):
        return [read_grant(path).leaf.hash]
    return [body.root.hex() for body in read_bundle(path).bodies()]
