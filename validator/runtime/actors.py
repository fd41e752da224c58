"""Naming who makes a change, for the log of changes. A caller with a DID is named by that DID."""

import getpass
import os

TOKEN_HOLDER = "operator, over the API"


def at_console(name: str) -> str:
    return f"{name}, at the console"


def local_user() -> str:
    try:
        name = os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):  # A container's user may have no name.
        name = f"user {os.getuid()}"
    return f"{name}, at the command line"
