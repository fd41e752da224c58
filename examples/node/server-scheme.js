// The merchant's side of the `mandate` scheme. It follows "Selling from another language" in
// docs/guides/other-languages.md.
import { randomUUID } from "node:crypto";
import { HTTPFacilitatorClient } from "@x402/core/server";
import { sha256 } from "./validator.js";

function shortened(url) {
  const mark = `#sha256=${sha256(url)}`;
  return url.length > 300 ? url.slice(0, 300 - mark.length) + mark : url;
}

export class MandateServerScheme {
  scheme = "mandate";
  defaultAssetTransferMethod = "default";
  paymentFlows = { default: { supported: ["authorization"], default: "authorization" } };

  constructor(merchant) {
    this.merchant = merchant;
  }

  async parsePrice(price) {
    if (!price.asset) throw new Error("Write a price as { amount: UNITS, asset: TOKEN_ID }.");
    return price;
  }

  async enhancePaymentRequirements(terms, supported) {
    const found = supported.extra.instruments.find(({ id }) => id === terms.asset);
    if (!found) throw new Error(`The validator does not serve ${terms.asset}.`);
    const instrumentId = { admin: found.admin, id: found.id };
    return { ...terms, extra: { ...terms.extra, instrumentId, merchant: this.merchant } };
  }

  // The URL goes into the terms, so that a payment for one resource cannot buy another.
  enrichPaymentRequiredResponse = async ({ requirements, resourceInfo }) =>
    requirements.map((terms) =>
      terms.scheme === this.scheme
        ? { ...terms, extra: { ...terms.extra, resource: shortened(resourceInfo.url) } }
        : terms,
    );
}

/** The SDK's facilitator client, with the merchant's proof and a retry of a lost settlement. */
export function facilitator(validator, key) {
  const url = `${validator}/x402`;
  const client = (headers) => {
    const to = (route) => ({ ...headers, Authorization: key.prove("POST", `${url}/${route}`) });
    const createAuthHeaders = async () => ({ verify: to("verify"), settle: to("settle") });
    return new HTTPFacilitatorClient({ url, createAuthHeaders });
  };
  return {
    getSupported: () => client().getSupported(),
    verify: (payload, terms) => client().verify(payload, terms),
    settle(payload, terms) {
      // The validator repeats a success only to a call with the same key.
      const keyed = client({ "Idempotency-Key": randomUUID() });
      return keyed.settle(payload, terms).catch(() => keyed.settle(payload, terms));
    },
  };
}
