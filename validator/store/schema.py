"""The tables, and the format version that says which of them a store has.

Amounts are decimal text, since they exceed 64 bits. Instants are microseconds of synchronizer time.
"""

from collections.abc import Callable

from validator.store import approvals, format_4, webhooks
from validator.store.database import Database, StoreError, StoreMissing
from validator.store.evidence import Evidence
from validator.store.grants import Grants

_FORMAT_1 = """
CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE instruments (
    admin TEXT NOT NULL,
    id TEXT NOT NULL,
    decimals INTEGER NOT NULL,
    party TEXT NOT NULL,
    ledger_offset BIGINT NOT NULL,
    PRIMARY KEY (admin, id)
);
CREATE TABLE enrolments (
    did TEXT PRIMARY KEY,
    alias TEXT NOT NULL,
    party TEXT NOT NULL UNIQUE,
    controller TEXT,
    admin TEXT,
    instrument TEXT,
    requires TEXT NOT NULL
);
CREATE INDEX enrolments_by_alias ON enrolments (alias);
CREATE INDEX enrolments_by_controller ON enrolments (controller);
CREATE TABLE revocations (
    subject TEXT NOT NULL,
    signer TEXT NOT NULL,
    permanent INTEGER NOT NULL,
    PRIMARY KEY (subject, signer)
);
CREATE INDEX revocations_by_signer ON revocations (signer);
CREATE TABLE bundles (
    uri TEXT NOT NULL,
    owner TEXT NOT NULL,
    root TEXT NOT NULL,
    delegation_root TEXT,
    nonce TEXT,
    expires_at BIGINT NOT NULL,
    received_at BIGINT NOT NULL,
    content BYTEA NOT NULL,
    PRIMARY KEY (uri, owner)
);
CREATE INDEX bundles_by_owner ON bundles (owner);
CREATE INDEX bundles_by_delegation ON bundles (delegation_root, received_at);
CREATE TABLE mandates (
    principal TEXT NOT NULL,
    root TEXT NOT NULL,
    kind TEXT NOT NULL,
    ceiling TEXT,
    description TEXT NOT NULL,
    starts_at BIGINT NOT NULL,
    ends_at BIGINT NOT NULL,
    PRIMARY KEY (principal, root)
);
CREATE INDEX mandates_by_root ON mandates (root);
CREATE TABLE instructions (
    id TEXT PRIMARY KEY,
    contract_id TEXT NOT NULL,
    interface TEXT NOT NULL,
    duty TEXT,
    refusal TEXT,
    certified INTEGER NOT NULL,
    certification TEXT,
    rejection TEXT,
    outcome TEXT,
    ended_at BIGINT,
    ended_by TEXT,
    created_at BIGINT NOT NULL,
    created_by TEXT NOT NULL,
    sender TEXT NOT NULL,
    receiver TEXT NOT NULL,
    amount TEXT NOT NULL,
    admin TEXT NOT NULL,
    instrument TEXT NOT NULL,
    execute_before BIGINT NOT NULL,
    meta TEXT NOT NULL,
    signed_by_sender INTEGER NOT NULL,
    leaves_account INTEGER NOT NULL,
    operation TEXT NOT NULL,
    unsupported TEXT
);
CREATE TABLE contracts (id TEXT PRIMARY KEY, instruction TEXT NOT NULL);
CREATE INDEX open_by_age ON instructions (created_at, id) WHERE outcome IS NULL;
CREATE INDEX open_by_deadline ON instructions (execute_before) WHERE outcome IS NULL;
CREATE TABLE verdicts (
    hash TEXT PRIMARY KEY,
    instruction TEXT NOT NULL,
    reason TEXT,
    judged_at BIGINT NOT NULL,
    valid_until BIGINT,
    shadow INTEGER NOT NULL,
    record TEXT NOT NULL
);
CREATE INDEX refusals_by_time ON verdicts (judged_at) WHERE reason IS NOT NULL;
CREATE TABLE reservations (
    instruction TEXT PRIMARY KEY,
    amount TEXT NOT NULL,
    totals TEXT NOT NULL,
    nonce TEXT
);
CREATE TABLE nonces (nonce TEXT PRIMARY KEY, instruction TEXT);
CREATE TABLE totals (
    id TEXT PRIMARY KEY,
    pending TEXT NOT NULL,
    settled TEXT NOT NULL,
    last_settled_at BIGINT
);
CREATE TABLE settlements (
    total TEXT NOT NULL,
    settled_at BIGINT NOT NULL,
    cumulative TEXT NOT NULL,
    PRIMARY KEY (total, settled_at)
)
"""

_FORMAT_2 = """
CREATE TABLE replicas (name TEXT PRIMARY KEY, settings TEXT NOT NULL, beats BIGINT NOT NULL);
CREATE INDEX unlanded ON instructions (rejection)
    WHERE outcome IS NULL AND certification IS NOT NULL AND certified = 0
"""

_FORMAT_3 = """
CREATE TABLE payments (
    instruction TEXT PRIMARY KEY,
    hash TEXT NOT NULL,
    sender TEXT NOT NULL,
    completes INTEGER NOT NULL,
    order_number BIGINT,
    answer TEXT,
    answered_to TEXT
);
CREATE INDEX payments_by_hash ON payments (hash);
CREATE INDEX payments_by_order ON payments (order_number);
CREATE TABLE proofs (hash TEXT PRIMARY KEY, content BYTEA NOT NULL);
CREATE TABLE grants (
    hash TEXT PRIMARY KEY,
    owner TEXT NOT NULL,
    signed TEXT NOT NULL,
    expires_at BIGINT NOT NULL,
    revoked_at BIGINT
);
CREATE INDEX grants_by_owner ON grants (owner, expires_at);
CREATE TABLE nullifiers (nullifier TEXT PRIMARY KEY, payment TEXT NOT NULL);
CREATE TABLE listings (
    judged_at BIGINT NOT NULL,
    hash TEXT NOT NULL,
    instruction TEXT NOT NULL,
    sender TEXT NOT NULL,
    reason TEXT NOT NULL,
    PRIMARY KEY (judged_at, hash)
);
INSERT INTO listings SELECT judged_at, hash, instruction, COALESCE(sender, ''), COALESCE(reason, '')
    FROM verdicts LEFT JOIN instructions ON id = instruction;
CREATE INDEX listings_by_instruction ON listings (instruction);
CREATE INDEX listings_by_sender ON listings (sender, judged_at);
CREATE INDEX rejections ON listings (judged_at) WHERE reason <> '';
CREATE INDEX rejections_by_sender ON listings (sender, judged_at) WHERE reason <> '';
CREATE INDEX rejections_by_reason ON listings (reason, judged_at) WHERE reason <> '';
CREATE TABLE tallies (
    minute BIGINT NOT NULL,
    reason TEXT NOT NULL,
    verdicts BIGINT NOT NULL,
    PRIMARY KEY (minute, reason)
);
INSERT INTO tallies SELECT judged_at / 60000000, reason, COUNT(*) FROM listings GROUP BY 1, 2;
CREATE TABLE steps (
    update_id TEXT NOT NULL,
    instruction TEXT NOT NULL,
    PRIMARY KEY (update_id, instruction)
);
INSERT INTO steps SELECT created_by, id FROM instructions
    UNION SELECT ended_by, id FROM instructions WHERE ended_by IS NOT NULL;
CREATE TABLE changes (
    number BIGINT PRIMARY KEY,
    made_at BIGINT NOT NULL,
    actor TEXT NOT NULL,
    action TEXT NOT NULL,
    subject TEXT NOT NULL,
    detail TEXT NOT NULL
)
"""

_FORMAT_5 = """
CREATE TABLE external_parties (
    party TEXT PRIMARY KEY,
    signing TEXT NOT NULL,
    admin TEXT NOT NULL,
    instrument TEXT NOT NULL,
    first_offset BIGINT NOT NULL,
    ledger_offset BIGINT NOT NULL,
    is_replayed INTEGER NOT NULL,
    usable_from BIGINT NOT NULL
);
CREATE INDEX external_parties_by_start ON external_parties (usable_from);
CREATE TABLE onboardings (did TEXT PRIMARY KEY, proposal TEXT NOT NULL);
CREATE TABLE holdings (
    id TEXT PRIMARY KEY,
    party TEXT NOT NULL,
    amount TEXT NOT NULL,
    is_locked INTEGER NOT NULL
);
CREATE INDEX holdings_by_size ON holdings (party, is_locked, amount);
CREATE TABLE offers (
    id TEXT NOT NULL,
    party TEXT NOT NULL,
    sender TEXT NOT NULL,
    receiver TEXT NOT NULL,
    amount TEXT NOT NULL,
    execute_before BIGINT NOT NULL,
    awaits_receiver INTEGER NOT NULL,
    PRIMARY KEY (id, party)
);
CREATE INDEX offers_by_party ON offers (party, execute_before);
CREATE TABLE submissions (
    id TEXT PRIMARY KEY,
    party TEXT NOT NULL,
    kind TEXT NOT NULL,
    is_open INTEGER NOT NULL,
    created_at BIGINT NOT NULL,
    deadline BIGINT NOT NULL,
    lapses_at BIGINT NOT NULL,
    possibly_signed INTEGER NOT NULL,
    progress TEXT NOT NULL
);
CREATE INDEX submissions_by_party ON submissions (party, is_open, created_at);
CREATE INDEX submissions_by_lapse ON submissions (is_open, lapses_at);
CREATE TABLE submission_contents (id TEXT PRIMARY KEY, meta TEXT NOT NULL, prepared BYTEA NOT NULL)
"""

_FORMAT_6 = """
ALTER TABLE instruments ADD COLUMN bookmark TEXT;
ALTER TABLE external_parties ADD COLUMN skip_until BIGINT NOT NULL DEFAULT 0;
ALTER TABLE open_instructions ADD COLUMN contract_bytes BIGINT NOT NULL DEFAULT 0;
ALTER TABLE holdings ADD COLUMN unlocks_at BIGINT;
INSERT INTO facts SELECT 'parties_recorded_until', value FROM facts
    WHERE name = 'parties_record_time'
"""

_FORMAT_7 = """
CREATE TABLE applications (owner TEXT NOT NULL, did TEXT NOT NULL, PRIMARY KEY (owner, did));
CREATE TABLE grant_listings (
    hash TEXT PRIMARY KEY,
    delegator TEXT NOT NULL,
    delegatee TEXT NOT NULL,
    root TEXT NOT NULL,
    expires_at BIGINT NOT NULL
);
CREATE INDEX grants_given ON grant_listings (delegator, expires_at, hash);
CREATE INDEX grants_held ON grant_listings (delegatee, root, expires_at, hash);
CREATE INDEX open_by_receiver ON open_instructions (substr(receiver, 1, 12), created_at);
CREATE INDEX ended_by_receiver ON ended_instructions (substr(receiver, 1, 12), created_at)
"""


def _migrate_to_7(database: Database) -> None:
    database.run_script(";".join([_FORMAT_7, approvals.TABLES, webhooks.TABLES]))
    Grants(database, Evidence(database)).note_all_listings()


# Step n takes a store from format n to n + 1. A released step never changes.
_STEPS: tuple[str | Callable[[Database], None], ...] = (
    _FORMAT_1,
    _FORMAT_2,
    _FORMAT_3,
    format_4.migrate,
    _FORMAT_5,
    _FORMAT_6,
    _migrate_to_7,
)

FORMAT = len(_STEPS)


def migrate(database: Database, *, create: bool = True) -> None:
    """Bring a store to the current format in one transaction, or refuse it untouched."""
    with database.transaction():
        if not create and not _format_of(database):
            raise StoreMissing(database.name)
        migrate_within(database)
        if database.one("SELECT 1 FROM facts WHERE name = 'archive'"):
            raise StoreError(f"{database.name} is an archive, which no validator can run on")
    database.tune()


def migrate_within(database: Database) -> None:
    """The steps alone, for a transaction that is open."""
    found = _format_of(database)
    if found > FORMAT:
        raise StoreError(
            f"the store {database.name} has format {found}, and this version reads up to"
            f" {FORMAT}: upgrade canton-mandate"
        )
    for version, step in enumerate(_STEPS[found:], found + 1):
        database.allow_long_transaction()
        if isinstance(step, str):
            database.run_script(step)
        else:
            step(database)
        database.execute("DELETE FROM facts WHERE name = 'format'")
        database.execute("INSERT INTO facts VALUES ('format', ?)", str(version))


def _format_of(database: Database) -> int:
    if not (tables := database.tables()):
        return 0
    row = "facts" in tables and database.one("SELECT value FROM facts WHERE name = 'format'")
    if not row:
        raise StoreError(f"{database.name} is another program's database")
    return int(row[0])
