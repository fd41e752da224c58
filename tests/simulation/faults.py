"""A daemon's three neighbours, each able to fail, and the daemon's own death at any step."""

import asyncio
import time
from collections import Counter
from dataclasses import replace
from functools import cache, partial
from unittest.mock import patch

import grpc
from google.protobuf import message_factory

from resolvers import Unavailable, did_key
from validator.certifier import Certifier
from validator.ledger import Ledger, protos
from validator.runtime import Runtime
from validator.sandbox.errors import Failure
from validator.store import StoreUnavailable
from validator.store.database import Statement
from validator.store.postgresql import Postgresql
from validator.store.rows import unpack
from validator.store.sqlite import Sqlite

LONGEST_PAUSE_SECONDS = 4
LONGEST_REQUEST_SECONDS = 10

_LAST_CHECK = "open_instructions.changed_by FROM"
"""In the query that comes just before a send."""
_ODDS = {
    "crash": 0.004,
    "full store": 0.001,
    "unknown commit": 0.02,
    "slow store": 0.01,
    "stall after a verdict": 0.3,
    "slow resolver": 0.3,
    "resolver outage": 0.2,
    "slow request": 0.3,
    "lost request": 0.15,
    "lost answer": 0.15,
    "slow stream": 0.15,
    "dropped stream": 0.04,
}


class Weather:
    """Each run has its own mix of faults, so that no common one always hides a rare one."""

    def __init__(self, chance):
        self.chance, self.struck = chance, Counter()
        self.certifying, self._has_certified = asyncio.Event(), False
        """Set as a certification is stored or last checked: the worst moments for most things."""
        self.latest = None
        self.odds = {name: odds * chance.choice([0, 0.3, 1, 2]) for name, odds in _ODDS.items()}

    def strikes(self, fault):
        if happens := self.chance.random() < self.odds.get(fault, 0):
            self.struck[fault] += 1
        return happens

    def note_certification(self, id):
        self.latest = id
        self.certifying.set()
        self._has_certified = True

    def store_pause(self):
        fault = "stall after a verdict" if self._has_certified else "slow store"
        self._has_certified = False
        return self.pause(fault) if self.odds else 0

    def pause(self, fault):
        longest = LONGEST_REQUEST_SECONDS if fault == "slow request" else LONGEST_PAUSE_SECONDS
        return self.chance.triangular(0, top := longest if self.strikes(fault) else 0.004, top)


class Process:
    """A daemon, or with no weather of its own, the operator's command."""

    def __init__(self, settings, services, bundles, weather, on_submit=None):
        self.weather, self.on_submit, self.is_dead, self.task = None, on_submit, False, None
        with (
            patch("validator.store.store.Sqlite", partial(_Sqlite, self)),
            patch("validator.store.postgresql.Postgresql", partial(_Postgresql, self)),
            patch("validator.ledger.client.open_channel", lambda *_: Channel(self, services)),
        ):
            store, ledger = settings.store.open(), Ledger(settings.ledger)
        self.runtime = Runtime(settings, ledger, store, _Resolver(self, bundles))
        self.weather = weather

    def start(self):
        self.task = asyncio.create_task(Certifier(self.runtime).run())

    def kill(self):
        """From here on, nothing that it does reaches the store or the ledger."""
        if self.task and not self.is_dead:
            self.task.cancel()
        self.is_dead = True

    async def close(self):
        self.kill()
        if self.task:
            await asyncio.wait([self.task])
            if not self.task.cancelled():
                self.task.result()
        await self.runtime.close()
        self.runtime.store.__exit__()

    def strikes(self, fault):
        return bool(self.weather) and self.weather.strikes(fault)

    def survives_step(self):
        if not self.is_dead and self.strikes("crash"):
            self.kill()
        return not self.is_dead

    async def pause(self, fault):
        await asyncio.sleep(self.weather.pause(fault) if self.weather else 0)


class _Failing:
    """A database connection that can break before a round trip, or after the server has acted."""

    def __init__(self, process, *arguments, **options):
        self._process = process
        super().__init__(*arguments, **options)

    def _send(self, statements):
        process, commits = self._process, statements[-1].sql == "COMMIT" and self.has_changes
        if process.is_dead or (commits and not process.survives_step()):
            raise StoreUnavailable("the process is dead")
        if self.has_changes and process.strikes("full store"):
            super()._send(statements[:1] * (len(statements) > 1) or [Statement("SELECT 1")])
            raise StoreUnavailable("database or disk is full")
        results = super()._send(statements)
        if process.weather and self._is_read_only and _LAST_CHECK in statements[-1].sql:
            for id, _, _, _, is_certified, certification, rejection, *_ in results[-1].rows:
                if certification and not is_certified and not rejection:
                    process.weather.note_certification(id)
        if commits and (not process.survives_step() or process.strikes("unknown commit")):
            raise StoreUnavailable("the connection broke during a commit")
        return results

    def insert(self, table, columns, rows, on_conflict):
        for _, instruction, reason, *_ in rows if table == "verdicts" else ():
            if not reason:
                self._process.weather.note_certification(unpack(instruction))
        return super().insert(table, columns, rows, on_conflict)


class _Sqlite(_Failing, Sqlite):
    """A file that several daemons share, as they would a PostgreSQL."""

    is_shared = True

    def tune(self):
        self.execute("PRAGMA synchronous = OFF")  # No crash here takes the page cache with it.
        super().tune()

    def claim(self):
        pass


class _Postgresql(_Failing, Postgresql):
    pass


class _Resolver:
    def __init__(self, process, bundles):
        self._process, self._bundles = process, bundles

    def cached(self, did):
        return None

    async def resolve(self, did, **_):
        return await self._answer(replace(_document(did), fetched_at=time.monotonic()), odds=0.3)

    async def fetch(self, uri, **_):
        return await self._answer(self._bundles[uri], odds=1)

    async def _answer(self, answer, odds):
        process = self._process
        if process.weather and process.weather.chance.random() < odds:
            await process.pause("slow resolver")
            if process.strikes("resolver outage"):
                raise Unavailable("it answered 503")
        return answer


_document = cache(did_key.resolve)


@cache
def _response_type(path):
    _, service, method = path.split("/")
    [found] = [each for each in protos.services() if each.full_name == service]
    return message_factory.GetMessageClass(found.methods_by_name[method].output_type)


def _broken(code=grpc.StatusCode.UNAVAILABLE, details="the connection broke", trailers=()):
    return grpc.aio.AioRpcError(code, grpc.aio.Metadata(), grpc.aio.Metadata(*trailers), details)


class _Context:
    async def abort(self, *status):
        raise _broken(*status)


class Channel:
    """gRPC's calls, made straight to the simulator's services."""

    def __init__(self, process, services):
        self._process, self._services = process, services

    def get_state(self, **_):
        return grpc.ChannelConnectivity.READY

    def unary_unary(self, path, *_, **__):
        return partial(self._call, path)

    def unary_stream(self, path, *_, **__):
        return lambda request, **_: _Stream(self._responses(path, request))

    async def _call(self, path, request, **_):
        process, submits = self._process, "Submit" in path or "Execute" in path
        if not process.survives_step():
            raise _broken()
        if submits and process.on_submit:
            process.on_submit(request.commands if "Submit" in path else request)
        if submits and process.strikes("lost request"):
            raise _broken()
        # What has been sent goes on, whatever becomes of its sender.
        answer = asyncio.create_task(self._serve(path, request, submits))
        answer.add_done_callback(lambda task: task.cancelled() or task.exception())
        if not process.survives_step() or (submits and process.strikes("lost answer")):
            raise _broken(grpc.StatusCode.DEADLINE_EXCEEDED)
        return await asyncio.shield(answer)

    async def _serve(self, path, request, submits):
        await self._process.pause("slow request" if submits else None)
        self._require_running()
        try:
            fields = await getattr(self._services, path.rpartition("/")[2])(request)
        except Failure as failure:
            await failure.abort(_Context())
        return _response_type(path)(**fields)

    async def _responses(self, path, request):
        self._require_running()
        try:
            async for fields in getattr(self._services, path.rpartition("/")[2])(request):
                await self._process.pause("slow stream")
                if self._process.strikes("dropped stream"):
                    raise _broken()
                yield _response_type(path)(**fields)
        except Failure as failure:
            await failure.abort(_Context())

    def _require_running(self):
        if getattr(self._services, "is_stopped", False):
            raise _broken()


class _Stream:
    def __init__(self, responses):
        self._responses = responses

    async def read(self):
        return await anext(self._responses, grpc.aio.EOF)

    def cancel(self):
        pass
