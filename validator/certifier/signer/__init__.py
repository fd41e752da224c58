"""The signer: the way in for any token. An agent's party cannot act without our signature.

A request is stored as a submission, and a payment also as an instruction, which the pipeline judges
like any other. `sending.py` prepares, signs and executes. `ingest.py` records the ledger's updates.
"""

from validator.certifier.signer.daemon import Signer

__all__ = ["Signer"]
