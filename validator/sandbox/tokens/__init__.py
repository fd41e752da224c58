"""The simulator's tokens: the reference token of `daml/token`, a provider-style one, and a coin."""

from validator.sandbox.tokens import coin, provided_allocations, provider, provider_rules
from validator.sandbox.tokens.reference import allocations, events, holdings, rules, transfers
from validator.sandbox.tokens.released import allocations as released_allocations
from validator.sandbox.tokens.released import factory as released_factory
from validator.sandbox.tokens.released import transfers as released_transfers

TEMPLATES = (
    events.EVENT_LOG,
    holdings.HOLDING,
    holdings.LOCK,
    transfers.PREAPPROVAL,
    transfers.TRANSFER,
    allocations.INSTRUCTION,
    allocations.SIMPLE_ALLOCATION,
    allocations.BATCH_ALLOCATION,
    rules.RULES,
    released_transfers.TRANSFER,
    released_allocations.INSTRUCTION,
    released_allocations.ALLOCATION,
    released_allocations.RECEIPT,
    released_factory.FACTORY,
    provider.TOKEN,
    provider.CONFIG,
    provider.PROPOSAL,
    provider.OFFER,
    *provided_allocations.TEMPLATES,
    provider_rules.RULES,
    *coin.TEMPLATES,
)
