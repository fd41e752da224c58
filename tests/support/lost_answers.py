"""Connections that lose an answer after the other side has acted."""

import httpx
from fastapi import FastAPI, Request, Response

from validator.sandbox.hosting import hosted


async def lossy_facilitator(market, losses):
    """Passes everything on, and loses so many of the answers to `/settle`."""
    proxy, lost = FastAPI(), []

    @proxy.api_route("/{path:path}", methods=["GET", "POST"])
    async def forward(request: Request):
        answer = await market.http.request(
            request.method,
            f"{market.world.url}{request.url.path}?{request.url.query}".rstrip("?"),
            headers=request.headers.raw,
            content=await request.body(),
        )
        if request.url.path.endswith("settle") and len(lost) < losses:
            lost.append(answer.json())
            return Response(status_code=502)
        return Response(answer.content, answer.status_code)

    url = await market.enter(hosted(proxy))
    await market.validator.aclose()
    market.world.configure(api={"public_url": url})
    await market.start_validator()
    return url, lost


class Losing(httpx.AsyncHTTPTransport):
    """Loses the first paid response, and sends each later request to the next of `ports`."""

    def __init__(self, *ports):
        super().__init__(verify=False)
        self.ports, self.lost = list(ports), None

    async def handle_async_request(self, request):
        if self.lost and self.ports:
            request.url = request.url.copy_with(port=self.ports[0])
        response = await super().handle_async_request(request)
        if response.status_code == 200 and not self.lost:
            self.lost = request
            await response.aclose()
            raise httpx.ReadError("lost")
        return response
