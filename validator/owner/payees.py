"""Converting between an owner's name for a payee and the entry that a grant lists."""

from validator.api import RegistryInfo
from validator.mandates import Malformed
from validator.mandates.dids import parse_did, parse_party
from validator.mandates.grants import MERCHANT_URN
from validator.names import Names
from validator.wallet import ValidatorClient, WalletError


async def merchant_for(
    api: ValidatorClient, registry: RegistryInfo, names: Names, given: str, *, pin: bool = False
) -> str:
    """`given` is a DID, a party, a local name, or one of the operator's names for merchants.

    A name that both have stays the operator's, who can point it elsewhere, unless we `pin` it.
    """
    if given.startswith("did:"):
        return await api.party_of(parse_did(given))
    if "::" in given:
        return parse_party(given)
    operators = registry.merchants.get(name := given.removeprefix(MERCHANT_URN))
    if not (local := names.identities.get(given)):
        if not operators:
            raise WalletError(
                f"the operator has named no merchant {name}, and neither have you. Give its DID or"
                " its party, or name it with `canton-mandate name add`."
            )
        return MERCHANT_URN + name
    party = local.party or await api.party_of(local.identifier)
    if operators not in (None, party):
        raise Malformed(
            f"your name {name} stands for {party}, and the operator's for {operators}. Write"
            f" {MERCHANT_URN}{name} for the operator's, or the party for yours."
        )
    return MERCHANT_URN + name if operators and not pin else party


def show_merchant(names: Names, merchant: str) -> str:
    if merchant.startswith(MERCHANT_URN):
        return f"whoever the operator calls {merchant.removeprefix(MERCHANT_URN)}"
    return names.beside(merchant)
