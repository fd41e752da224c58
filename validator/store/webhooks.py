"""Webhooks."""

from validator.store.database import Table

TABLES = """CREATE TABLE webhooks (id TEXT PRIMARY KEY)"""


class Webhooks(Table):
    pass
