"""A TCP link that delays each round trip and counts them, in a process of its own."""

import multiprocessing
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from threading import Thread
from typing import Any, NamedTuple


class Link(NamedTuple):
    port: int
    round_trips: Callable[[], int]


@contextmanager
def link_to(port: int, seconds: float) -> Iterator[Link]:
    processes = multiprocessing.get_context("spawn")
    count = processes.Value("q")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        process = processes.Process(target=_serve, args=(listener, port, seconds, count))
        process.start()
        try:
            yield Link(listener.getsockname()[1], lambda: count.value)
        finally:
            process.kill()
            process.join()


def _serve(listener: socket.socket, port: int, seconds: float, count: Any) -> None:
    while True:
        client, server = listener.accept()[0], socket.create_connection(("127.0.0.1", port))
        connection = _Connection(seconds, count)
        for source, sink in (client, server), (server, client):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            Thread(target=connection.relay, args=(source, sink, source is client)).start()


class _Connection:
    def __init__(self, seconds: float, count: Any) -> None:
        self._seconds, self._count, self._is_asking = seconds, count, False

    def relay(self, source: socket.socket, sink: socket.socket, is_request: bool) -> None:
        with suppress(OSError), sink:
            while data := source.recv(1 << 20):
                if is_request and not self._is_asking:
                    with self._count.get_lock():
                        self._count.value += 1
                    time.sleep(self._seconds)
                self._is_asking = is_request
                sink.sendall(data)
