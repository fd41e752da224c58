"""The daemon, and the way of one instruction through it.

    ledger stream -> follow -> gather -> judge, reserve -> submit -> ledger stream -> settle

`follow` records the ledger in the store, `gather` fetches evidence, `decide` judges and reserves
in one transaction, and `daemon` sequences them. `cases` runs the same judging offline. The other
modules are what operators, controllers and agents ask of a validator between payments.
"""

from validator.certifier.daemon import Certifier
from validator.certifier.follow import HistoryError
from validator.runtime import Runtime, Settings, SettingsError, load_settings

__all__ = ["Certifier", "HistoryError", "Runtime", "Settings", "SettingsError", "load_settings"]
