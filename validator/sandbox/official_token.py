"""The templates by which one sets up `splice-test-token-v2`, the official provider-style token.

The simulator answers to the same names, so one program sets up either.
"""

from validator.ledger.standard import METADATA, v2
from validator.ledger.values import BOOL, CONTRACT_ID, DECIMAL, PARTY, TIME, Name, Record, choice

RULES_KEY = "testTokenV2/tokenRules"
CONFIGS_KEY = "testTokenV2/accountConfigs"


def name(module: str, entity: str) -> Name:
    package_id = "a38a96b6f46c14c599b2763bc4fc68911a9cada90f89c599a1401e8e3df685e1"
    return Name(
        "splice-test-token-v2", package_id, f"Splice.Testing.Tokens.TestTokenV2{module}", entity
    )


_ROLE = Record(name(".AccountConfig", "PartyConfig"), canInitiate=BOOL, mustApprove=BOOL)

RULES = Record(name("", "TokenRules"), admin=PARTY)
CONFIG = Record(
    name(".AccountConfig", "AccountConfig"),
    admin=PARTY,
    account=v2.ACCOUNT,
    ownerConfig=_ROLE,
    providerConfig=_ROLE,
)
PROPOSAL = Record(name(".AccountConfig", "AccountProposal"), config=CONFIG)
ACCEPT_PROPOSAL = choice(
    PROPOSAL.name,
    "AccountProposal_Accept",
    Record(name(".AccountConfig", "AccountProposal_Accept_Result"), accountConfig=CONTRACT_ID),
)
OFFER_MINT = choice(
    RULES.name,
    "TokenRules_OfferMint",
    Record(name("", "TokenRules_OfferMintResult"), offerCid=CONTRACT_ID, meta=METADATA),
    receiver=v2.ACCOUNT,
    amount=DECIMAL,
    instrumentId=v2.INSTRUMENT,
    offeredAt=TIME,
    receiverConfig=CONFIG,
)

GUARDED = {
    "ownerConfig": {"canInitiate": True, "mustApprove": True},
    "providerConfig": {"canInitiate": False, "mustApprove": True},
}
"""The owner begins everything, and nothing happens without the provider."""
