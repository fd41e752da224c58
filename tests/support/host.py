"""A real HTTPS server on loopback, with a certificate authority of its own."""

import hashlib
import json
import socket
import ssl
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import trustme


class _Server(ThreadingHTTPServer):
    request_queue_size = 512

    def handle_error(self, *_):
        """Clients hang up on purpose in these tests."""


class Host:
    """`routes` maps a path to bytes, to a JSON value, or to a function of the request handler."""

    def __init__(self, folder, names=("localhost", "*.example.test"), port=0):
        authority = trustme.CA()
        certificate = authority.issue_cert(*names)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        certificate.configure_cert(context)
        der = ssl.PEM_cert_to_DER_cert(certificate.cert_chain_pems[0].bytes().decode())
        self.fingerprint = hashlib.sha256(der).hexdigest()
        self.ca_file = folder / f"ca-{self.fingerprint[:8]}.pem"
        authority.cert_pem.write_to_path(self.ca_file)
        self.routes = {}
        self.requests = []
        self._is_closing = False
        self.released = threading.Event()
        self._server = _Server(("127.0.0.1", port), self._handler())
        self._server.socket = context.wrap_socket(
            self._server.socket, server_side=True, do_handshake_on_connect=False
        )
        self.port = self._server.server_port

    def __enter__(self):
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()
        return self

    def _serve(self):
        """`serve_forever` would have to poll, which takes the interpreter from the test."""
        while not self._is_closing:
            self._server.handle_request()

    def __exit__(self, *_):
        self.released.set()
        self._is_closing = True
        socket.create_connection(("127.0.0.1", self.port)).close()
        self._thread.join()
        self._server.server_close()

    def url(self, path, name="localhost"):
        return f"https://{name}:{self.port}{path}"

    def did(self, *path):
        return ":".join([f"did:web:localhost%3A{self.port}", *path])

    @property
    def allowed(self):
        """The resolver's settings for this host."""
        return {"name": "localhost", "allow_private": True, "ca_file": str(self.ca_file)}

    async def publish(self, bundle):
        path = f"/{hashlib.sha256(bundle).hexdigest()}.json"
        self.routes[path] = bundle
        return self.url(path)

    def hang(self, request):
        self.released.wait()
        request.close_connection = True

    def _handler(host):
        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            disable_nagle_algorithm = True

            def do_GET(self):
                host.requests.append(self.path)
                self.body = self.rfile.read(int(self.headers.get("content-length", 0)))
                route = host.routes.get(self.path.partition("?")[0])
                if callable(route):
                    route(self)
                else:
                    self.answer(404 if route is None else 200, route or b"")

            do_POST = do_GET

            def answer(self, status, body=b"", **headers):
                body = body if isinstance(body, bytes) else json.dumps(body).encode()
                self.send_response(status)
                for name, value in {"content_length": len(body), **headers}.items():
                    self.send_header(name.replace("_", "-"), str(value))
                self.end_headers()
                self.wfile.write(body)

            def log_message(self, *_):
                pass

        return Handler
