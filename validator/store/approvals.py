"""Approvals."""

from validator.store.database import Table

TABLES = """CREATE TABLE approvals (id TEXT PRIMARY KEY)"""


class Approvals(Table):
    pass
