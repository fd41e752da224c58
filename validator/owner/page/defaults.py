"""What each form holds before its owner has typed anything."""

from validator.api import RegistryInfo
from validator.mandates.grants import MERCHANT_URN
from validator.owner import budgets
from validator.owner.page import words
from validator.owner.session import Owner, now_of, terms_of
from validator.owner.terms import Terms
from validator.wallet import ValidatorError

_LASTING = "7d"


async def of_form(owner: Owner, page: str, name: str) -> dict[str, str]:
    registry = await owner.api.registry()
    if page == "add":
        return _for_adding(owner, registry, name)
    form = {"name": (agent := owner.home.agent(name)).name}
    if page == "remove":
        return form | {"has_own_party": "yes" if await has_own_party(owner) else ""}
    terms, begun = terms_of(agent, registry), agent.record().funding
    return (form | as_form(owner, terms)) | {
        "symbol": terms.instrument.id,
        "ends": words.when(terms.ends),
        "lasting": _LASTING if terms.ends <= now_of(registry) else "",
        "amount": _amount(terms, begun.amount) if begun else "",
    }


def _for_adding(owner: Owner, registry: RegistryInfo, name: str) -> dict[str, str]:
    offered = [each for each in registry.instruments if each.ticker]
    is_clear = len({each.id for each in offered}) == len(offered)
    form = {
        "name": name,
        "lasting": _LASTING,
        "symbol": offered[0].id if len(offered) == 1 else "",
        "instruments": ",".join(e.id if is_clear else str(e.instrument) for e in offered),
    }
    if shop_url := owner.home.settings().shop_url:
        form |= {"payees": budgets.SHOP, "allow": shop_url}
    # Adding this agent was interrupted.
    if name and (agent := owner.home.folder_for(name)).has_mandate:
        terms, begun = terms_of(agent, registry), agent.record().funding
        form |= as_form(owner, terms) | {"symbol": terms.instrument.id, "instruments": ""}
        form["fund"] = _amount(terms, begun.amount) if begun else ""
    return form


def as_form(owner: Owner, terms: Terms) -> dict[str, str]:
    names = owner.home.names()
    payees = (names.of(each) or each.removeprefix(MERCHANT_URN) for each in terms.payees)
    return {
        "per_payment": _amount(terms, terms.per_payment),
        "daily": _amount(terms, terms.daily),
        "approve_over": "" if terms.approve_over is None else _amount(terms, terms.approve_over),
        "payees": "\n".join(payees),
        "allow": "\n".join(terms.allow),
        "allow_unsigned": "\n".join(terms.allow_unsigned),
    }


def _amount(terms: Terms, units: int) -> str:
    return terms.show(units).partition(" ")[0]


async def has_own_party(owner: Owner) -> bool:
    try:
        return bool(await owner.api.agent())
    except ValidatorError as error:
        if error.status != 404:
            raise
        return False
