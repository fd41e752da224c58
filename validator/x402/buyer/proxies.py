"""The proxies that the environment names. httpx ignores them once it is given a transport."""

import ssl
from contextlib import suppress
from ipaddress import ip_address, ip_network
from urllib.request import getproxies_environment, proxy_bypass_environment  # type: ignore[attr-defined]

import httpx

from resolvers.settings import is_loopback


class EnvironmentTransport(httpx.AsyncBaseTransport):
    """Follows `HTTP_PROXY`, `HTTPS_PROXY`, `ALL_PROXY` and `NO_PROXY`, in either letter case."""

    def __init__(self, verify: ssl.SSLContext | bool = True) -> None:
        self._verify, self._proxies = verify, getproxies_environment()
        self._transports: dict[str | None, httpx.AsyncHTTPTransport] = {}

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        try:
            if (proxy := self._proxy_for(request.url)) not in self._transports:
                self._transports[proxy] = httpx.AsyncHTTPTransport(self._verify, proxy=proxy)
        except (ImportError, ValueError, httpx.InvalidURL) as error:
            # Not the error's text, which may have the proxy's password.
            cause = (
                "it needs the package socksio" if isinstance(error, ImportError) else "a bad URL"
            )
            raise httpx.ProxyError(f"the environment's proxy cannot be used: {cause}") from None
        return await self._transports[proxy].handle_async_request(request)

    def _proxy_for(self, url: httpx.URL) -> str | None:
        proxy = self._proxies.get(url.scheme) or self._proxies.get("all")
        if not proxy or self._is_exempt(url):
            return None
        proxy = proxy if "://" in proxy else f"http://{proxy}"
        # On another machine, our loopback address would name a host that nobody has allowed.
        is_elsewhere = is_loopback(url.host) and not is_loopback(httpx.URL(proxy).host)
        return None if is_elsewhere else proxy

    def _is_exempt(self, url: httpx.URL) -> bool:
        """As curl does, `NO_PROXY` may also list ranges of addresses."""
        for entry in map(str.strip, self._proxies.get("no", "").split(",")):
            with suppress(ValueError):
                if entry == "*" or ip_address(url.host) in ip_network(entry, strict=False):
                    return True
        return bool(proxy_bypass_environment(url.netloc.decode(), self._proxies))

    async def aclose(self) -> None:
        for each in self._transports.values():
            await each.aclose()
