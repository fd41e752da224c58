"""Adding an agent and changing its terms. Each step can be repeated after an interruption."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from pydantic import RootModel

from validator.api import EnrolmentInfo, Onboarding, RegistryInfo
from validator.api.owners import NewAgent
from validator.files import naming
from validator.ledger.http import origin_of
from validator.mandates import Malformed
from validator.mandates.dids import hint_of, party_hint
from validator.mandates.statements import controller_digest
from validator.names import Identity, Names
from validator.owner import funds
from validator.owner.agent_folder import AgentFolder, AgentRecord
from validator.owner.payees import merchant_for, show_merchant
from validator.owner.session import Owner, now_of, terms_of
from validator.owner.terms import NONE, Changes, Terms
from validator.rules import Profile, Requirement
from validator.signing.topology import Signing
from validator.wallet import Key, ValidatorError, WalletError, load_key, save_key
from validator.wallet.client import live_delegations
from validator.wallet.keys import PartyKey

SHOP = "shop"

_REVOCATIONS_KEPT = 200
_Enrolled = RootModel[EnrolmentInfo | Onboarding]


@dataclass(frozen=True)
class Plan:
    """What would be signed. Show its sentences, and then carry it out."""

    agent: AgentFolder
    terms: Terms
    sentences: list[str]
    fund: int = 0
    signing: Signing | None = None
    exists: bool = False
    """Whether the agent has been added with these terms already."""
    replaces: Terms | None = None
    """The terms that a change started from."""


async def require_listed(owner: Owner) -> None:
    """Raise unless the operator has listed this owner. The validator answers no other owner."""
    try:
        await owner.api.agent()
    except ValidatorError as error:
        if error.status == 401:
            raise WalletError(
                f"the validator does not know you: {error}. Ask its operator to list your DID under"
                f" `owners`, and then run this command again. Your DID is {owner.key.did}"
            ) from None
        if error.status != 404:
            raise


async def plan_new(
    owner: Owner,
    name: str,
    changes: Changes,
    *,
    fund: str | None = None,
    instrument: str | None = None,
    signing: Signing | None = None,
) -> Plan:
    agent, registry = owner.home.folder_for(name), await _enforcing_registry(owner)
    record = agent.record() if agent.exists else None
    if not record and (taken := owner.home.names().identities.get(name)):
        raise Malformed(f"the name {name} stands for {taken.identifier}. Choose another name.")
    chosen = registry.instrument(instrument or (record.instrument if record else None))
    if not chosen.ticker:
        raise WalletError(
            f"no budget can name {chosen.id}, since it has no ticker. Ask the operator to set one."
        )
    if signing and (signing is Signing.AGENT) == bool(chosen.signer):
        raise WalletError(f"{chosen.id} cannot be held with `{signing}` signing. Leave that out.")
    if shop := owner.home.settings().shop_url:
        hosts = changes.allow if changes.allow or changes.allow_unsigned else [shop]
        changes = replace(changes, payees=changes.payees or [SHOP], allow=hosts)
    terms = await _changed(
        owner, registry, Terms(instrument=chosen, ends=now_of(registry)), changes
    )
    if record and record.stage == "removing":
        raise WalletError(f"{name} is being removed. Finish with `canton-mandate agent remove`.")
    if record and record.stage == "ready":
        # Repeating the command prints the settings again, and neither renews nor funds.
        if (current := terms_of(agent, registry)) != replace(terms, ends=current.ends):
            raise WalletError(
                f"{name} exists, with other terms. Change them with `canton-mandate agent set`."
            )
        return Plan(agent, current, await _sentences(owner, name, current), exists=True)
    units, sentences = (
        terms.units("--fund", fund) if fund else 0,
        await _sentences(owner, name, terms),
    )
    if units and (wallet := await funds.own_wallet(owner, str(chosen.instrument))):
        # If a record exists, an interrupted attempt may already have sent the funds.
        if not record:
            await funds.require_funds(wallet, terms, units)
        sentences.append(f"You send it {terms.show(units)} now.")
    if signing and signing.validator_has_custody:
        sentences.append("The validator has custody: its key alone can move the agent's funds.")
    if signing is Signing.CUSTODIAL:
        sentences.append("You can recover those funds, but only the validator can replace a key.")
    return Plan(agent, terms, sentences, units, signing)


async def add(owner: Owner, plan: Plan) -> str | None:
    """Returns what the owner must still do by hand, if anything."""
    agent, advice = plan.agent, None
    async with owner.home.locked():
        if plan.exists:
            return None
        if not agent.exists:
            did, instrument = agent.make_key().did, str(plan.terms.instrument.instrument)
            agent.save(AgentRecord(did=did, validator=owner.validator, instrument=instrument))
        if agent.record().stage in ("ready", "removing"):
            raise WalletError(f"another {agent.name} was added meanwhile. Choose another name.")
        agent.update(party=(party := await _enroll(owner, agent, plan.signing)))
        (names := owner.home.names()).add(agent.name, Identity(did=agent.record().did, party=party))
        names.write(owner.home.names_file)
        await replace_mandates(owner, agent, plan.terms)
        if plan.fund and agent.record().stage == "adding":
            try:
                await funds.send(owner, agent, plan.fund)
            except funds.NoWallet as error:
                advice = f"{agent.name} has no funds yet: {error}"
        agent.update(stage="ready")
    return advice


async def plan_change(owner: Owner, name: str, changes: Changes) -> Plan:
    agent, registry = owner.home.agent(name), await _enforcing_registry(owner)
    terms = await _changed(owner, registry, current := terms_of(agent, registry), changes)
    kept = "What it has already spent still counts. Its earlier limits end at once."
    return Plan(
        agent, terms, [*(await _sentences(owner, agent.name, terms)), kept], replaces=current
    )


async def change(owner: Owner, plan: Plan) -> None:
    async with owner.home.locked():
        record = plan.agent.record()
        if record.stage == "removing" or (await owner.api.agent(record.did)).status == "revoked":
            raise WalletError(f"{plan.agent.name} is revoked for good. Add a new agent instead.")
        # Otherwise what the owner left out would undo a limit that was lowered in between.
        if terms_of(plan.agent, await owner.api.registry()) not in (plan.replaces, plan.terms):
            raise WalletError(
                f"nothing was signed, since the limits of {plan.agent.name} were changed meanwhile."
                " Look at them, and make your change again."
            )
        await replace_mandates(owner, plan.agent, plan.terms)


async def replace_mandates(owner: Owner, agent: AgentFolder, terms: Terms) -> None:
    """Save the new mandates before revoking the old, so that the agent always has a mandate."""
    registry, record = await owner.api.registry(), agent.record()
    delegation, grant = terms.sign(owner.key, record.did, registry.chain, now_of(registry))
    # The grant is recorded first, so that a repeat revokes it even if we are stopped before saving
    # it.
    agent.update(grants=(*record.grants, grant.leaf.hash))
    await owner.api.hand_in(delegation.to_bundle())
    await owner.api.register_grant(grant)
    agent.write(agent.grant_file, grant.to_bytes())
    agent.write(agent.delegation_file, delegation.to_bundle())
    (await _names_with_parties(owner, terms.payees)).write(owner.home.names_file)
    agent.update(allow=terms.allow, allow_unsigned=terms.allow_unsigned)
    await revoke_mandates(owner, agent, keep={delegation.body.root.hex(), grant.leaf.hash})


async def revoke_mandates(owner: Owner, agent: AgentFolder, *, keep: set[str]) -> None:
    record = agent.record()
    live = [*live_delegations(await owner.api.agent(record.did)), *record.grants]
    ended = [each for each in dict.fromkeys([*record.revoked, *live]) if each not in keep]
    await owner.api.revoke(ended)
    agent.update(
        grants=tuple(each for each in record.grants if each in keep),
        revoked=tuple(ended[-_REVOCATIONS_KEPT:]),
    )


async def _enroll(owner: Owner, agent: AgentFolder, signing: Signing | None) -> str:
    key, record, api = agent.key(), agent.record(), owner.api
    consent = key.sign(controller_digest(key.did, owner.key.did)).hex()
    new = NewAgent(did=key.did, consent=consent, instrument=record.instrument, signing=signing)
    answer = (await api.call(_Enrolled, "/v1/agents", new.model_dump_json().encode())).root
    if isinstance(answer, Onboarding):
        if (answer.request.did, answer.request.controller) != (key.did, owner.key.did):
            raise WalletError("the validator proposed a party for someone else. Tell its operator.")
        if answer.signing.validator_has_custody and answer.signing is not signing:
            raise WalletError("the validator asked for custody of the funds. Tell its operator.")
        keys: dict[str, PartyKey] = {"controller": owner.key, "agent": key}
        if "recovery" in answer.signing.roles:
            keys["recovery"] = _recovery_key(owner)
        await api.sign_onboarding(
            answer, {r: k for r, k in keys.items() if r in answer.signing.roles}
        )
        answer = (await api.agent(key.did)).enrolment
    if Requirement.GRANT not in answer.requires:
        raise WalletError(
            f"{agent.name} could pay anyone, since its enrolment requires no grant. Ask the"
            " operator to run `enroll --update --add-require grant` for it."
        )
    return answer.party


def _recovery_key(owner: Owner) -> PartyKey:
    if not (path := owner.home.path / "recovery.key").exists():
        save_key(Key.generate(), path)
    return load_key(path)


async def _enforcing_registry(owner: Owner) -> RegistryInfo:
    registry = await owner.api.registry()
    if registry.mode != "enforce" or registry.profile is not Profile.STRICT:
        raise WalletError(
            "this validator would not enforce a budget, since it runs in shadow mode or the cip"
            " profile. Ask its operator to enforce the strict profile."
        )
    return registry


async def _changed(owner: Owner, registry: RegistryInfo, terms: Terms, changes: Changes) -> Terms:
    terms, names = terms.with_limits(changes, now_of(registry)), owner.home.names()
    if changes.payees is not None:
        with naming("--payee"):
            payees = [
                await merchant_for(owner.api, registry, names, e, pin=True) for e in changes.payees
            ]
        terms = replace(terms, payees=tuple(dict.fromkeys(payees)))
    if changes.allow is not None:
        terms = replace(terms, allow=_origins(owner, "--allow", changes.allow))
    if (unsigned := changes.allow_unsigned) is not None:
        terms = replace(terms, allow_unsigned=_origins(owner, "--allow-unsigned", unsigned))
    terms.check(now_of(registry))
    return terms


async def _names_with_parties(owner: Owner, payees: Sequence[str]) -> Names:
    """A grant lists parties, so the name of a DID needs its party to be shown beside it."""
    names, hints = owner.home.names(), set(map(hint_of, payees))
    for name, known in list(names.identities.items()):
        if known.did and not known.party and party_hint(known.did) in hints:
            with suppress(ValidatorError):
                names.add(name, Identity(did=known.did, party=await owner.api.party_of(known.did)))
    return names


def _origins(owner: Owner, flag: str, given: Sequence[str]) -> tuple[str, ...]:
    shop = owner.home.settings().shop_url
    urls = (shop if shop and each == SHOP else each for each in given if each != NONE)
    with naming(flag):
        return tuple(dict.fromkeys(origin_of(each, whole_host=True) for each in urls))


async def _sentences(owner: Owner, name: str, terms: Terms) -> list[str]:
    names = await _names_with_parties(owner, terms.payees)
    return list(terms.describe(name, [show_merchant(names, each) for each in terms.payees]))
