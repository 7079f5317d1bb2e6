"""Who may ask: the bearer of the token or, where there is none, programs on this machine."""

import ipaddress
import re
import secrets

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

# These hold no entity's name or estimate. Whatever is not listed needs the token.
_OPEN = re.compile(r"/(|healthz|readyz|metrics|openapi\.json|static/[\w.-]+)")
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Guard:
    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app, self._token = app, token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        answer = self._refusal(scope["path"], Headers(scope=scope)) or self._app
        await answer(scope, receive, send_with_headers)

    def _refusal(self, path: str, headers: Headers) -> Response | None:
        if self._token:
            scheme, _, given = headers.get("authorization", "").partition(" ")
            right = secrets.compare_digest(given.strip().encode(), self._token.encode())
            if (right and scheme.lower() == "bearer") or _OPEN.fullmatch(path):
                return None
            detail = "The token is missing or wrong. Send `Authorization: Bearer <token>`."
            return JSONResponse({"detail": detail}, 401, {"WWW-Authenticate": "Bearer"})
        # Any site can point its own name at 127.0.0.1, or have a browser post there.
        host = headers.get("host", "")
        if not is_loopback(re.sub(r":\d+$", "", host).removeprefix("[").removesuffix("]")):
            cause = "answers only to localhost and loopback addresses"
        elif headers.get("origin") not in (None, f"http://{host}", f"https://{host}"):
            cause = "takes no requests from other sites' pages"
        else:
            return None
        return JSONResponse({"detail": f"With no token the API {cause}. Set api.token."}, 403)
