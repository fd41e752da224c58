"""The tables, as the work within one transaction sees them."""

from collections.abc import Callable

from validator.store.approvals import Approvals
from validator.store.archives import Archives
from validator.store.bundles import Bundles
from validator.store.changes import Changes
from validator.store.database import Database
from validator.store.enrolments import Enrolments
from validator.store.evidence import Evidence
from validator.store.external_parties import ExternalParties
from validator.store.funds import Funds
from validator.store.grants import Grants
from validator.store.history import History
from validator.store.idempotency import IdempotencyKeys
from validator.store.instructions import Instructions
from validator.store.mandates import Mandates
from validator.store.payments import Payments
from validator.store.position import Facts, Position
from validator.store.replicas import Replicas
from validator.store.revocations import Revocations
from validator.store.submissions import Submissions
from validator.store.totals import Totals
from validator.store.verdicts import Verdicts
from validator.store.webhooks import Webhooks


class Transaction:
    """A table's `want` methods name rows in advance, so that all of them come in one round trip."""

    def __init__(self, database: Database) -> None:
        self.facts = Facts(database)
        self.evidence = Evidence(database)
        self.approvals = Approvals(database)
        self.bundles = Bundles(database, self.evidence)
        self.changes = Changes(database)
        self.enrolments = Enrolments(database, self.facts)
        self.external_parties = ExternalParties(database, self.facts)
        self.funds = Funds(database)
        self.grants = Grants(database, self.evidence)
        self.history = History(database)
        self.idempotency_keys = IdempotencyKeys(database)
        self.instructions = Instructions(database)
        self.mandates = Mandates(database)
        self.position = Position(database, self.facts)
        self.payments = Payments(database, self.instructions, self.position)
        self.replicas = Replicas(database, self.facts)
        self.revocations = Revocations(database, self.facts)
        self.submissions = Submissions(database)
        self.totals = Totals(database)
        self.verdicts = Verdicts(database, self.evidence)
        self.webhooks = Webhooks(database)
        self.archives = Archives(database, self.verdicts, self.evidence, self.grants)
        self.fetch = database.flush
        """Reads all that has been wanted."""
        self.allow_long_transaction = database.allow_long_transaction
        self.once_durable: list[Callable[[], None]] = []
        """Called after the commit, and not at all if the work is undone."""
