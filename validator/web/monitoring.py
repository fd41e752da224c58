"""Routes for probes and for Prometheus. They need no login, and name no party, host or amount."""

import time
from collections.abc import Iterator

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, disable_created_metrics, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from resolvers.concurrency import SingleFlight
from validator.mandates.times import SECOND
from validator.runtime import Runtime
from validator.runtime.health import Health, health_of
from validator.runtime.metrics import PREFIX

router = APIRouter(include_in_schema=False)
disable_created_metrics()  # type: ignore[no-untyped-call]


class HealthCache:
    """Counting a large backlog takes the store's time, so strangers get a tenth of it at most."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._flights: SingleFlight[Health] = SingleFlight()
        self._latest: Health | None = None
        self._good_until = 0.0

    async def health(self) -> Health:
        if self._latest and time.monotonic() < self._good_until:
            return self._latest
        return await self._flights.run("", self._look)

    async def _look(self) -> Health:
        began = time.monotonic()
        self._latest = await health_of(self._runtime)
        self._good_until = began + min(10, 10 * (time.monotonic() - began))
        return self._latest


class _Gauges(Collector):
    def __init__(self, runtime: Runtime, health: Health) -> None:
        self._runtime, self._health = runtime, health

    def collect(self) -> Iterator[GaugeMetricFamily]:
        runtime, health = self._runtime, self._health
        for name, text, value in (
            ("ready", "1 if /readyz answers 200.", health.is_ready),
            ("following", "1 while the ledger's stream is open.", runtime.metrics.is_following),
            ("lag_seconds", "How late updates come, or how long the stream is lost.", health.lag),
            ("store_up", "1 if the store answers.", health.has_store),
            ("on_hold", "1 from a restore until certifying resumes.", health.is_on_hold),
            ("shadow_mode", "1 if no limit is enforced.", runtime.settings.mode == "shadow"),
            ("longest_wait_seconds", "Of those that wait for us.", health.longest_wait),
            ("record_time_seconds", "The newest that is stored.", health.record_time / SECOND),
        ):
            yield GaugeMetricFamily(f"{PREFIX}_{name}", text, value)
        waiting = GaugeMetricFamily(
            f"{PREFIX}_waiting_instructions", "Open ones, by what they wait for.", labels=["for"]
        )
        for wait, count in health.waiting.items():
            waiting.add_metric([wait], count)
        yield waiting


@router.get("/livez")
async def livez() -> Response:
    """Answer 200 for as long as the process serves requests."""
    return PlainTextResponse("ok\n")


@router.get("/readyz")
async def readyz(request: Request) -> Response:
    """Answer 200 if the validator can do its work, and otherwise 503 with the causes."""
    health: Health = await request.app.state.health_cache.health()
    lines = [each.text for each in health.troubles if each.stops_work] or ["ok"]
    return PlainTextResponse("\n".join(lines) + "\n", 200 if health.is_ready else 503)


@router.get("/metrics")
async def metrics(request: Request) -> Response:
    """Get the metrics in Prometheus's text format."""
    runtime: Runtime = request.app.state.runtime
    gauges = _Gauges(runtime, await request.app.state.health_cache.health())
    text = generate_latest(gauges) + generate_latest(runtime.metrics.registry)
    return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)
