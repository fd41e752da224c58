// Usage: node paid-api.js KEY_FILE VALIDATOR_URL PORT
import { paymentMiddleware, x402ResourceServer } from "@x402/express";
import express from "express";
import { facilitator, MandateServerScheme } from "./server-scheme.js";
import { connect, Key } from "./validator.js";

const [keyFile, validator, port] = process.argv.slice(2);
const key = new Key(keyFile);
const call = connect(validator, key);
const { chain: network, instruments } = await call("/v1/registry");
const { enrolment } = await call(`/v1/agent?did=${encodeURIComponent(key.did)}`);

// The price is two whole tokens, written in smallest units.
const [{ id, decimals }] = instruments;
const price = { asset: id, amount: String(2n * 10n ** BigInt(decimals)) };
const accepts = { scheme: "mandate", network, payTo: enrolment.party, price };

const server = new x402ResourceServer(facilitator(validator, key));
server.register(network, new MandateServerScheme(key.did));

const app = express();
app.use(paymentMiddleware({ "/prices": { accepts } }, server));
app.get("/prices", (request, response) => response.json({ wheat: "231.40" }));
app.listen(Number(port), "127.0.0.1", (error) => {
  if (error) throw error;
  console.log(`Listening on port ${port}`);
});
