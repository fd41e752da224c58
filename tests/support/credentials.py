"""Certificates and a signing key for an authenticated ledger, and an OAuth server that uses them.

`python -m tests.support.credentials FOLDER` writes what canton-config/authenticated.conf needs.
"""

import base64
import json
import sys
import time
from functools import lru_cache
from pathlib import Path
from urllib.parse import parse_qsl

import grpc
import jwt
import trustme
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

AUDIENCE = "https://ledger.example"
SECRET = "the-clients-secret"
ADMINISTRATOR = "participant_admin"


def _pkcs8(key):
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    return key.private_bytes(*form, serialization.NoEncryption())


def write(folder):
    folder.mkdir(parents=True, exist_ok=True)
    authority = trustme.CA(key_type=trustme.KeyType.RSA)  # Canton's default ciphers need RSA.
    authority.cert_pem.write_to_path(folder / "ca.pem")
    for name in "participant", "client":
        issued = authority.issue_cert("localhost", "127.0.0.1", key_type=trustme.KeyType.RSA)
        issued.cert_chain_pems[0].write_to_path(folder / f"{name}.pem")
        key = serialization.load_pem_private_key(issued.private_key_pem.bytes(), None)
        (folder / f"{name}.key").write_bytes(_pkcs8(key))
    key = rsa.generate_private_key(65537, 2048)
    (folder / "signing.key").write_bytes(_pkcs8(key))
    jwk = jwt.algorithms.RSAAlgorithm.to_jwk(key.public_key(), as_dict=True)
    jwk = {name: jwk[name] for name in ("kty", "n", "e")} | {"kid": "test", "alg": "RS256"}
    (folder / "jwks.json").write_text(json.dumps({"keys": [jwk]}))


class Credentials:
    def __init__(self, folder):
        self.folder = folder
        self._key = serialization.load_pem_private_key((folder / "signing.key").read_bytes(), None)
        self._decode = lru_cache(self._check_signature)  # Every call to the ledger has a token.
        self._lasting = {}

    @property
    def client_tls(self):
        files = {"ca_file": "ca.pem", "cert_file": "client.pem", "key_file": "client.key"}
        return {setting: str(self.folder / name) for setting, name in files.items()}

    @property
    def simulator(self):
        """The simulator's options for the same security as canton-config/authenticated.conf."""
        key, certificate, ca = (
            (self.folder / name).read_bytes()
            for name in ("participant.key", "participant.pem", "ca.pem")
        )
        return {
            "tls": grpc.ssl_server_credentials([(key, certificate)], ca, True),
            "verify": self.verify,
        }

    def token(self, user, seconds):
        claims = {"sub": user, "aud": AUDIENCE, "exp": int(time.time() + seconds) + 1}
        return jwt.encode(claims, self._key, "RS256", headers={"kid": "test"})

    def lasting_token(self, user):
        if user not in self._lasting:
            self._lasting[user] = self.token(user, 24 * 3600)
        return self._lasting[user]

    def verify(self, token):
        claims = self._decode(token)
        return claims if claims and time.time() < claims["exp"] else None

    def _check_signature(self, token):
        try:
            return jwt.decode(token, self._key.public_key(), ["RS256"], audience=AUDIENCE)
        except jwt.InvalidTokenError:
            return None


class OAuthServer:
    """The client-credentials grant, as a route of a `Host`. A client's id is its ledger user."""

    def __init__(self, host, credentials, seconds):
        self.seconds, self.issued, self.is_down = seconds, [], False
        self._host, self._credentials = host, credentials
        host.routes["/token"] = self._answer

    def settings(self, user):
        return {
            "token_url": self._host.url("/token"),
            "ca_file": str(self._host.ca_file),
            "client_id": user,
            "client_secret": SECRET,
            "audience": AUDIENCE,
        }

    def _answer(self, request):
        form = dict(parse_qsl(request.body.decode()))
        if basic := request.headers.get("authorization"):
            form["client_id"], form["client_secret"] = (
                base64.b64decode(basic[6:]).decode().split(":")
            )
        given = [form.get(name) for name in ("grant_type", "client_secret", "audience")]
        if self.is_down:
            request.answer(503)
        elif given != ["client_credentials", SECRET, AUDIENCE]:
            request.answer(401, {"error": "invalid_client"})
        else:
            self.issued.append(form["client_id"])
            token = self._credentials.token(form["client_id"], self.seconds)
            request.answer(
                200, {"access_token": token, "token_type": "Bearer", "expires_in": self.seconds}
            )


if __name__ == "__main__":
    write(Path(sys.argv[1]))
