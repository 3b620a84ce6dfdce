"""Who may read the live map, and who may change the network. See `docs/security.md`."""

import hmac
import ipaddress
import secrets
import socket
import time

from starlette.requests import Request

from protocol.addresses import LOOPBACK, Address, parse_address
from protocol.errors import InputError

LOOPBACK_NAMES = {"localhost", LOOPBACK, "::1"}


class Refusal(Exception):
    """A request is answered with this status and message."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class Access:
    def __init__(self, bound: Address, given_host: str) -> None:
        """`bound` is numeric, and `given_host` is its host as the user named it."""
        self.token = secrets.token_urlsafe(16)
        self._on_loopback = ipaddress.ip_address(bound.host).is_loopback
        self._names = {*LOOPBACK_NAMES, bound.host, given_host.lower()}
        if not self._on_loopback:
            own = socket.gethostname().lower()
            self._names |= {own, f"{own.partition('.')[0]}.local"}

    def check_source(self, request: Request) -> None:
        """Another site's page must not reach the map, even by a name that resolves to this host."""
        hosts = request.headers.getlist("host")
        if len(hosts) != 1 or not self._is_ours(hosts[0], request):
            raise Refusal(403, "foreign Host; use the address that syncloc printed")
        own_origin = f"http://{hosts[0].lower()}"
        if any(origin.lower() != own_origin for origin in request.headers.getlist("origin")):
            raise Refusal(403, "foreign Origin")
        # Images and scripts are fetched without an Origin. Only a link to the page is followed.
        foreign = request.headers.get("sec-fetch-site") in ("cross-site", "same-site")
        if foreign and request.headers.get("sec-fetch-dest") != "document":
            raise Refusal(403, "foreign Origin")

    def check_reader(self, request: Request) -> None:
        if not self._on_loopback:
            self.check_token(request)

    def check_token(self, request: Request) -> None:
        bearer = request.headers.get("authorization", "").removeprefix("Bearer ")
        offered = bearer or request.query_params.get("token", "")
        if not hmac.compare_digest(offered.encode(errors="replace"), self.token.encode()):
            raise Refusal(403, "this needs the token; open the address that syncloc printed")

    def _is_ours(self, header: str, request: Request) -> bool:
        """Any port will do, since a tunnel or a container may map it."""
        try:
            host = parse_address(header, 0).host.lower()
        except InputError:
            return False
        reached, _ = request.scope.get("server") or ("", 0)
        return host in self._names or host == reached.removeprefix("::ffff:")


class RateLimit:
    """A token bucket that holds two seconds' worth."""

    def __init__(self, per_s: float, what: str) -> None:
        self._per_s, self._what = per_s, what
        self._tokens, self._at_s = 2 * per_s, time.monotonic()

    def take(self) -> None:
        now_s = time.monotonic()
        self._tokens = min(self._tokens + (now_s - self._at_s) * self._per_s, 2 * self._per_s)
        self._at_s = now_s
        if self._tokens < 1:
            raise Refusal(429, f"over the limit of {self._per_s:g} {self._what} a second")
        self._tokens -= 1
