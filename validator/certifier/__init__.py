"""The daemon: the pipeline that takes an instruction from the ledger to its verdict and its end.

    follow -> ingest -> load -> gather -> judge -> reserve -> check -> send -> follow -> settle

Ingest, load, reserve, check and settle each work on the store for a batch of instructions at once.
Only ingest, reserve and settle take its lock. `daemon` puts the steps in order, `lifecycle` says
which step comes next, and `ways_in` holds what differs between kinds of token.
"""

from validator.certifier.daemon import Certifier
from validator.certifier.resume import HistoryError
from validator.runtime import Runtime, Settings, SettingsError, load_settings

__all__ = ["Certifier", "HistoryError", "Runtime", "Settings", "SettingsError", "load_settings"]
