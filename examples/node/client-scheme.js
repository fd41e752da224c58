// The buyer's side of the `mandate` scheme. It follows "Paying from another language" in
// docs/guides/other-languages.md. The agent pays under a delegation, and the validator has custody
// of its funds.
import { randomBytes } from "node:crypto";
import canonicalize from "canonicalize";
import { sha256 } from "./validator.js";

const littleEndian = (value, size) =>
  Buffer.from(BigInt(value).toString(16).padStart(2 * size, "0"), "hex").reverse();
const text = (value) => [littleEndian(Buffer.byteLength(value), 8), value];
const list = (values) => [littleEndian(values.length, 8), ...values.flatMap(text)];
const optional = (value) => (value == null ? [Buffer.of(0)] : [Buffer.of(1), ...text(value)]);

const delegationRoot = (delegation) =>
  sha256(
    "tenzro/agentic/delegation/v1",
    littleEndian(delegation.version, 1),
    ...text(delegation.principal_did),
    ...text(delegation.controller_did),
    littleEndian(delegation.max_per_transaction, 16),
    littleEndian(delegation.max_daily_spend, 16),
    ...list(delegation.allowed_operations),
    ...list(delegation.allowed_payment_protocols),
    ...list(delegation.allowed_chains),
    ...optional(delegation.time_bound_start),
    ...optional(delegation.time_bound_end),
  );

function decimal(units, decimals) {
  const digits = units.padStart(decimals + 1, "0");
  return decimals ? `${digits.slice(0, -decimals)}.${digits.slice(-decimals)}` : digits;
}

export class MandateClientScheme {
  scheme = "mandate";
  schemeHooks = { onPaymentResponse: (context) => this.#conclude(context) };
  #ids = new WeakMap(); // The validator's id of each payload's payment.
  #undecided = []; // Payments with an unknown outcome, which are presented again.

  /** `call` comes from `connect`, and `bundle` is the content of the delegation's file. */
  constructor(call, key, bundle) {
    Object.assign(this, { call, key, bundle });
  }

  async createPaymentPayload(x402Version, accepted) {
    const isFor = ({ intent }) => canonicalize(intent.accepted) === canonicalize(accepted);
    const index = this.#undecided.findIndex(isFor);
    const payload = index < 0 ? await this.#pay(accepted) : this.#undecided.splice(index, 1)[0];
    return { x402Version, payload };
  }

  async #pay(accepted) {
    const { call, key, bundle } = this;
    const registry = await call("/v1/registry");
    const { enrolment, signing } = await call(`/v1/agent?did=${encodeURIComponent(key.did)}`);
    if (!["certifier", "custodial"].includes(signing)) {
      throw new Error("Enrol the agent with --signing certifier or --signing custodial.");
    }

    // A payment is always in the party's own instrument, whatever the merchant asked for.
    const isOwn = (other) => ["admin", "id"].every((k) => other?.[k] === enrolment.instrument[k]);
    if (!isOwn(accepted.extra.instrumentId)) throw new Error("The price is in another token.");
    await this.#acceptFunds();

    const now = Math.floor(Date.parse(registry.now) / 1000);
    const intent = {
      accepted,
      resource: accepted.extra.resource,
      payer: key.did,
      nonce: randomBytes(32).toString("hex"),
      issued_at: now,
    };
    const paymentHash = sha256(canonicalize(intent));
    const started = await call("/v1/payments", {
      receiver: accepted.payTo,
      amount: decimal(accepted.amount, registry.instruments.find(isOwn).decimals),
      idempotency_key: paymentHash,
      execute_before: new Date((now + accepted.maxTimeoutSeconds) * 1000).toISOString(),
      meta: {
        "tenzro.network/agent.principal_did": key.did,
        "tenzro.network/agent.controller_did": bundle.delegation.controller_did,
        "tenzro.network/agent.delegation_root": delegationRoot(bundle.delegation),
        "tenzro.network/agent.mandate_uri": (await call("/v1/bundles", bundle)).uri,
        "canton-mandate/x402-payment": paymentHash,
      },
    });
    const payment = await this.#follow(started, "waiting");
    if (payment.status !== "signed") throw new Error(payment.reason ?? payment.error);

    const payload = { intent, signature: key.statement("payment", intent) };
    this.#ids.set(payload, payment.id);
    return payload;
  }

  /** Funds that were sent to the party cannot be spent until it accepts them. */
  async #acceptFunds() {
    const { party, offers } = await this.call(`/v1/funds?did=${encodeURIComponent(this.key.did)}`);
    for (const { contract_id, transfer, awaits_receiver, is_expired } of offers) {
      if (transfer.receiver !== party || !awaits_receiver || is_expired) continue;
      const answer = await this.call(`/v1/offers/${contract_id}`, { verb: "accept" });
      await this.#follow(answer, "waiting", "signed");
    }
  }

  async #follow(payment, ...passing) {
    while (passing.includes(payment.status)) {
      payment = await this.call(`/v1/payments/${payment.id}?wait_while=${payment.status}`);
    }
    return payment;
  }

  /** Keeps an undecided payment for the next try, and cancels one that has bought nothing. */
  async #conclude({ paymentPayload: { payload }, settleResponse }) {
    if (settleResponse?.success) return;
    if (settleResponse?.errorReason === "settlement_pending") {
      this.#undecided.push(payload);
      return;
    }
    const path = `/v1/payments/${this.#ids.get(payload)}`;
    const { id, status } = await this.call(`${path}/cancellation`, {}).catch(() => this.call(path));
    if (!["rejected", "returned"].includes(status)) {
      throw new Error(`No receipt came for payment ${id}, whose status is "${status}".`);
    }
  }
}
