"""Who is logged in, and refusing requests that another site has caused."""

import hmac
import secrets
from dataclasses import dataclass, field
from urllib.parse import parse_qsl, urlsplit

from cachetools import TTLCache
from fastapi import HTTPException, Request, Response

COOKIE = "canton-mandate-session"
SESSION_SECONDS = 12 * 3600


class NotLoggedIn(Exception):
    pass


@dataclass(frozen=True)
class Session:
    name: str
    """As they gave it. The token is all that they proved."""
    form_token: str = field(default_factory=secrets.token_urlsafe)


class Sessions:
    """In this process's memory, so a restart or a new operator token ends them all."""

    def __init__(self, *, is_https: bool) -> None:
        self._is_https = is_https
        self._open: TTLCache[str, Session] = TTLCache(1000, SESSION_SECONDS)

    def begin(self, name: str, response: Response) -> None:
        self._open[id := secrets.token_urlsafe()] = Session(name)
        response.set_cookie(
            COOKIE, id, path="/console", httponly=True, samesite="lax", secure=self._is_https
        )

    def end(self, request: Request, response: Response) -> None:
        self._open.pop(request.cookies.get(COOKIE, ""), None)
        response.delete_cookie(COOKIE, path="/console")

    async def __call__(self, request: Request) -> Session:
        """A dependency of every page but the login."""
        if not (session := self._open.get(request.cookies.get(COOKIE, ""))):
            raise NotLoggedIn
        request.state.session = session
        if request.method == "POST":
            given = (await form_of(request)).get("form_token", "")
            if not hmac.compare_digest(given.encode(), session.form_token.encode()):
                raise HTTPException(403, "the form is not from this login: go back and reload it")
        return session


async def form_of(request: Request) -> dict[str, str]:
    """Not SameSite alone, to which another port of this host is the same site."""
    site, origin = request.headers.get("sec-fetch-site"), request.headers.get("origin")
    is_ours = urlsplit(origin).netloc == request.headers.get("host") if origin else True
    if site not in (None, "same-origin") or (site is None and not is_ours):
        raise HTTPException(403, "the form was sent from another site")
    return dict(parse_qsl((await request.body()).decode(errors="replace")))
