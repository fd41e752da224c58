// Usage: node buying-agent.js KEY_FILE DELEGATION_FILE VALIDATOR_URL URL...
import { wrapFetchWithPayment, x402Client } from "@x402/fetch";
import { MandateClientScheme } from "./client-scheme.js";
import { connect, Key, readJson } from "./validator.js";

const [keyFile, delegationFile, validator, ...urls] = process.argv.slice(2);
const key = new Key(keyFile);
const call = connect(validator, key);
const { chain: network, instruments } = await call("/v1/registry");

const client = x402Client.fromConfig({
  schemes: [{ network, client: new MandateClientScheme(call, key, readJson(delegationFile)) }],
  spendControls: { allowedAssets: instruments.map(({ id }) => ({ network, asset: id })) },
});
const payingFetch = wrapFetchWithPayment(fetch, client);

for (const url of urls) {
  try {
    const response = await payingFetch(url);
    console.log(response.status, await response.text());
  } catch (error) {
    console.log(error.message);
    process.exitCode = 1;
  }
}
