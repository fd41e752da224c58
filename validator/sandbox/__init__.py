"""A simulated ledger, the sandbox of `up`, and the demo. Nothing in production imports this.

The simulator is a real gRPC server for the part of Ledger API v2 that the validator uses, with the
behaviour of the reference token and of a provider-style one. It runs no Daml, and keeps everything
in memory unless it is given a journal.
"""

from validator.sandbox.server import Simulator

__all__ = ["Simulator"]
