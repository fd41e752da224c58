"""What `canton-mandate up` runs: a ledger, a validator, an owner and a shop, kept in one folder."""

from validator.sandbox.up.start import Sandbox, open_sandbox

__all__ = ["Sandbox", "open_sandbox"]
