"""Who may ask, and how often.

A browser lets any page send requests to loopback, and a name that an attacker controls can be pointed there. So a
request must name one of our hosts, and come from no other origin.
"""

import hmac
import ipaddress
import re
import time
from collections.abc import Collection

from aiohttp import web

from islandpf.web import limits
from islandpf.web.answers import Handler, Refusal

_HOST = re.compile(r"(\[[0-9a-f:.]+\]|[\w.-]+?)\.?(:\d{1,5})?", re.ASCII)
_OPEN = re.compile(r"/|/healthz|/openapi\.json|/page/[^/]+")
"""They tell nothing of the cluster, and the page needs them to ask for the token."""
_MOST_ADDRESSES = 10_000

HEADERS = {
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Guard:
    """If it is `public`, any numeric address is one of our hosts: only a name can be pointed here by others."""

    def __init__(self, token: str | None, hosts: Collection[str], public: bool) -> None:
        self._token, self._hosts, self._public = token, {"localhost", *map(str.lower, hosts)}, public
        self._allowances: dict[str | None, tuple[float, float]] = {}

    @web.middleware
    async def check(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        self._count(request.remote)
        host = request.headers.get("Host", "").lower()
        if not self._is_ours(host):
            raise Refusal(403, f"the host {host!r:.80} is unknown here; start `islandpf web` with --allow-host for it")
        origin, site = request.headers.get("Origin"), request.headers.get("Sec-Fetch-Site", "none")
        follows_a_link = request.path == "/" and request.headers.get("Sec-Fetch-Mode") == "navigate"
        if origin not in (None, f"http://{host}", f"https://{host}") or not (
            site in ("none", "same-origin") or follows_a_link
        ):
            raise Refusal(403, "a request from another origin is refused; use this server's own page, or curl")
        if self._token is not None and not _OPEN.fullmatch(request.path):
            scheme, _, given = request.headers.get("Authorization", "").partition(" ")
            if scheme.lower() != "bearer" or not hmac.compare_digest(
                given.strip().encode(errors="replace"), self._token.encode()
            ):
                raise Refusal(401, "the token is missing or wrong; send it as the header `Authorization: Bearer TOKEN`")
        return await handler(request)

    def _is_ours(self, host: str) -> bool:
        if not (found := _HOST.fullmatch(host)):
            return False
        try:
            return ipaddress.ip_address(found[1].strip("[]")).is_loopback or self._public or found[1] in self._hosts
        except ValueError:
            return found[1] in self._hosts

    def _count(self, address: str | None) -> None:
        """A bucket of tokens for each address."""
        if len(self._allowances) > _MOST_ADDRESSES:
            self._allowances.clear()
        now = time.monotonic()
        left, then = self._allowances.get(address, (limits.RATE, now))
        left = min(left + (now - then) * limits.RATE, limits.RATE)
        self._allowances[address] = left - (left >= 1), now
        if left < 1:
            raise Refusal(429, f"over {limits.RATE:,} requests a second; send more rows in each")
