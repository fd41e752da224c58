"""Runs the real command in a fork of a process that has already imported everything.

Importing takes a second, and the manual has hundreds of commands. The `canton-mandate` that
`commands_in` puts on the path is a small client, which hands over its arguments, environment,
folder and standard streams, passes signals on, and exits as the command does. The `python` beside
it is the same client in place of the interpreter.

A fork skips the interpreter's start and its shutdown. Tests of either use `sys.executable`.
"""

import asyncio
import atexit
import gc
import json
import os
import pkgutil
import runpy
import select
import signal
import socket
import subprocess
import sys
import traceback
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

CLIENT = """#!{python} -SI
import json, os, signal, socket, sys
server = socket.socket(socket.AF_UNIX)
server.connect({address!r})
socket.send_fds(server, [b"."], [0, 1, 2])
server.sendall(json.dumps([sys.argv, dict(os.environ), os.getcwd()]).encode() + b"\\n")
for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
    signal.signal(number, lambda number, _: server.send(bytes([number])))
signal.signal(signal.SIGUSR1, lambda *_: server.send(bytes([signal.SIGKILL])))
sys.exit((server.recv(1) or b"\\xff")[0])
"""
PORTS = "TEST_SANDBOX_PORTS"
"""A variable that maps the ports which `up` prefers to others, in JSON."""
SHARED = "TEST_FORK_SERVER"
"""A variable that names the folder of a server which all workers of a test run share."""
_PYTHON = "python"
_IMPORTED_LATE = (
    "anyio._backends._asyncio",
    "httpcore",
    "uvicorn.lifespan.on",
    "uvicorn.protocols.http.auto",
)


@cache
def python():
    """A program that takes `-m MODULE`, `-c CODE`, `-` or a script, as Python does."""
    atexit.register((stack := ExitStack()).close)
    return f"{stack.enter_context(commands_in())}/{_PYTHON}"


async def start_python(*arguments, **options):
    """An asyncio process. After `kill`, its `wait` returns only when the fork has died."""
    process = await asyncio.create_subprocess_exec(python(), *arguments, **options)
    process.kill = lambda: process.send_signal(signal.SIGUSR1)
    return process


@contextmanager
def commands_in():
    """Gives a folder to put first on the path."""
    if shared := os.environ.get(SHARED):
        yield shared
        return
    with TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as listener:
        listener.bind(address := f"{folder}/socket")
        listener.listen(64)
        client = Path(folder, "canton-mandate")
        client.write_text(CLIENT.format(python=sys.executable, address=address))
        client.chmod(0o700)
        client.with_name(_PYTHON).symlink_to(client)
        command = [sys.executable, "-m", __name__, str(listener.fileno())]
        root = Path(__file__).parents[2]
        server = subprocess.Popen(
            command, stdin=subprocess.PIPE, pass_fds=[listener.fileno()], cwd=root
        )
        listener.close()  # If the server dies, clients must fail and not wait.
        try:
            yield folder
        finally:
            server.kill()
            server.communicate()


@cache
def import_everything():
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    gc.set_threshold(20_000)
    package = import_module("validator")
    for module in pkgutil.walk_packages(package.__path__, "validator."):
        if module.name != "validator.__main__":
            import_module(module.name)
    for name in _IMPORTED_LATE:
        import_module(name)
    import_module("validator.ledger.protos").services()
    import_module("tests.support.speed").build_ahead()
    gc.freeze()


def serve(listener):
    """Until its standard input closes, as it does when the tests are killed."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while 0 not in select.select([0, listener], [], [])[0]:
        import_everything()
        client, _ = listener.accept()
        if not os.fork():
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            listener.close()
            supervise(client)
        client.close()


def supervise(client):
    """The command dies with its client, also when that is killed."""
    streams = socket.recv_fds(client, 1, 3)[1]
    request = json.loads(client.makefile("rb", 0).readline())
    has_ended, held = os.pipe()
    if not (pid := os.fork()):
        client.close()
        os._exit(run(streams, *request))
    for descriptor in held, *streams:
        os.close(descriptor)
    while has_ended not in select.select([has_ended, client], [], [])[0]:
        os.kill(pid, (client.recv(1) or [signal.SIGKILL])[0])
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    with suppress(OSError):
        client.send(bytes([status if status >= 0 else 128 - status]))
    os._exit(0)


def run(streams, arguments, environment, folder):
    from validator.cli import main
    from validator.sandbox.up.ports import PREFERRED

    for number, descriptor in enumerate(streams):
        os.dup2(descriptor, number)
        os.close(descriptor)
    sys.stdin = open(0, closefd=False)  # noqa: SIM115
    sys.stdout, sys.stderr = (open(each, "w", 1, closefd=False) for each in (1, 2))  # noqa: SIM115
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    ports = json.loads(environment.get(PORTS, "{}"))
    PREFERRED.update({part: int(ports.get(str(port), port)) for part, port in PREFERRED.items()})
    sys.argv = arguments
    try:
        run_python(*arguments[1:]) if Path(arguments[0]).name == _PYTHON else main()
    except SystemExit as ending:
        if isinstance(ending.code, str):
            print(ending.code, file=sys.stderr)
            return 1
        return int(ending.code or 0)
    except BaseException:
        traceback.print_exc()
        return 1
    finally:
        with suppress(OSError):
            sys.stdout.flush()
    return 0


def run_python(first, *rest):
    if first == "-m":
        sys.argv = list(rest)
        runpy.run_module(rest[0], run_name="__main__")
    elif first in ("-c", "-"):
        code, *arguments = rest if first == "-c" else (sys.stdin.read(), *rest)
        sys.argv = [first, *arguments]
        exec(code, {"__name__": "__main__"})
    else:
        sys.argv = [first, *rest]
        runpy.run_path(first, run_name="__main__")


if __name__ == "__main__":
    serve(socket.socket(fileno=int(sys.argv[1])))
