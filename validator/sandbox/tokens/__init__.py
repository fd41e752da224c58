"""The simulator's tokens: the reference token of `daml/token`, a provider-style one, and a coin."""

from validator.sandbox.tokens import (
    allocations,
    coin,
    factory,
    provided_allocations,
    provider,
    provider_rules,
    transfers,
)

TEMPLATES = (
    transfers.HOLDING,
    transfers.PREAPPROVAL,
    transfers.TRANSFER,
    allocations.INSTRUCTION,
    allocations.ALLOCATION,
    allocations.RECEIPT,
    factory.FACTORY,
    provider.TOKEN,
    provider.CONFIG,
    provider.PROPOSAL,
    provider.OFFER,
    *provided_allocations.TEMPLATES,
    provider_rules.RULES,
    *coin.TEMPLATES,
)
