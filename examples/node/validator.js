// Reads a key file, signs statements and calls the validator. The formats are in
// docs/reference/formats.md and docs/reference/http-api.md.
import { createHash, createPrivateKey, randomBytes, sign } from "node:crypto";
import { readFileSync } from "node:fs";
import canonicalize from "canonicalize";

export const sha256 = (...parts) =>
  parts.reduce((hash, part) => hash.update(part), createHash("sha256")).digest("hex");

/** Reads JSON that is saved as UTF-8 or UTF-16, with or without a byte-order mark. */
export function readJson(path) {
  const bytes = readFileSync(path);
  const zero = bytes.indexOf(0);
  const encoding = zero < 0 ? "utf-8" : zero % 2 ? "utf-16le" : "utf-16be";
  try {
    return JSON.parse(new TextDecoder(encoding).decode(bytes));
  } catch {
    // The parser's own message would quote the file, which may hold a secret.
    throw new Error(`${path} is not JSON. Save it again as UTF-8.`);
  }
}

export class Key {
  #secret;

  constructor(path) {
    const { did, seed, public_key } = readJson(path);
    if (!seed) throw new Error(`${path} has no seed. This example reads only plain key files.`);
    const [d, x] = [seed, public_key].map((hex) => Buffer.from(hex, "hex").toString("base64url"));
    this.#secret = createPrivateKey({ format: "jwk", key: { kty: "OKP", crv: "Ed25519", d, x } });
    this.did = did;
  }

  statement(kind, value) {
    const digest = sha256(`canton-mandate/${kind}/v1`, canonicalize(value));
    return sign(null, Buffer.from(digest, "hex"), this.#secret).toString("hex");
  }

  /** The Authorization header for one request. */
  prove(method, url, body = "") {
    const { did } = this;
    const { host, pathname, search } = new URL(url);
    const created = String(Math.floor(Date.now() / 1000));
    const nonce = randomBytes(16).toString("hex");
    const target = pathname + search;
    const request = { did, created, nonce, method, host, target, body: sha256(body) };
    return `DID ${did} ${created} ${nonce} ${this.statement("request", request)}`;
  }
}

/** Returns a function that calls the validator as this key. A call with a value is a POST. */
export const connect = (validator, key) => async (path, value) => {
  const url = validator + path;
  const [method, body] = value ? ["POST", JSON.stringify(value)] : ["GET", undefined];
  const response = await fetch(url, {
    method,
    body,
    headers: { Authorization: key.prove(method, url, body), "Content-Type": "application/json" },
    signal: AbortSignal.timeout(60_000),
  });
  if (!response.ok) throw new Error(`${path}: ${response.status} ${await response.text()}`);
  return response.json();
};
