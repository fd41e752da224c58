"""A Tenzro node's JSON-RPC, as a route of a `Host`."""

import json

import base58

ROUTE = "/rpc"


class Node:
    def __init__(self, host):
        self.documents, self.statuses, self.calls = {}, {}, []
        self.errors = {}
        """By method: answered in place of any result."""
        self.settings = {"url": host.url(ROUTE), "ca_file": str(host.ca_file)}
        host.routes[ROUTE] = self.answer

    def register(self, did, public_key, controller=None, *, late=False):
        """A machine's key is for authentication only. The late shape lists another key first."""
        member = "publicKeyMultibase" if late else "public_key_multibase"
        methods = [
            {"id": f"{did}#{name}", "type": kind, member: "z" + base58.b58encode(key).decode()}
            for name, kind, key in (
                ("key-1", "Ed25519VerificationKey2020", public_key),
                ("pq-key-1", "MlDsa65VerificationKey2026", b"q" * 1952),
            )
        ][:: -1 if late else 1]
        ids = [method["id"] for method in methods]
        document = {"id": did, "verificationMethod": methods, "authentication": ids}
        if ":human:" in did:
            document["assertionMethod"] = ids
        if controller:
            document["controller"] = controller
        self.documents[did], self.statuses[did] = document, "active"

    def answer(self, request):
        call = json.loads(request.body)
        method, did = call["method"], call["params"]["did"]
        self.calls.append((method, did))
        if method in self.errors:
            reply = {"error": self.errors[method]}
        elif method == "tenzro_resolveDidDocument" and did in self.documents:
            reply = {"result": self.documents[did]}
        elif method == "tenzro_resolveIdentity" and did in self.statuses:
            reply = {"result": {"did": did, "status": self.statuses[did], "public_keys": []}}
        else:
            start = "Resolution failed" if "Document" in method else "Identity not found on ledger"
            reply = {"error": {"code": -32000, "message": f"{start}: {did}"}}
        request.answer(200, {"jsonrpc": "2.0", "id": call["id"]} | reply)
