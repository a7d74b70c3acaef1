"""Who may write, who may read, and what a browser may do with the answers."""

import base64
import hmac
import ipaddress
from contextlib import suppress
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from fastapi import HTTPException, Request

HEADERS = {
    "content-security-policy": "default-src 'none'; style-src 'self'; script-src 'self'; connect-src 'self'; "
    "img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "x-content-type-options": "nosniff",
    "cross-origin-resource-policy": "same-origin",
    "referrer-policy": "no-referrer",
    "cache-control": "no-store",
}


def is_loopback(host: str | None) -> bool:
    with suppress(ValueError):
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    return False


@dataclass(frozen=True, slots=True)
class Access:
    ingest_key: str | None = field(repr=False)
    read_key: str | None = field(repr=False)

    def __post_init__(self) -> None:
        if self.ingest_key and self.ingest_key == self.read_key:
            raise ValueError("TOKENWEIR_READ_KEY must differ from TOKENWEIR_API_KEY, or every worker could read")

    async def may_ingest(self, request: Request) -> None:
        _check(request, self.ingest_key, "Bearer")

    async def may_read(self, request: Request) -> None:
        _check(request, self.read_key, "Basic")


def _check(request: Request, key: str | None, scheme: str) -> None:
    headers = request.headers
    is_foreign = headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
    if is_foreign and not (request.method == "GET" and headers.get("sec-fetch-dest") == "document"):
        raise HTTPException(403, "other sites may link here, and nothing more")
    if key is not None:
        if not hmac.compare_digest(_presented(headers.get("authorization", ""), scheme), key.encode()):
            challenge = {"www-authenticate": f'{scheme} realm="tokenweir"'}
            raise HTTPException(401, "the key is missing or wrong", challenge)
        return
    # With no key, the name in Host is all that tells a local user from a page whose DNS points here.
    host = headers.get("host", "")
    with suppress(ValueError):
        if is_loopback(urlsplit(f"//{host}").hostname) and headers.get("origin") in (None, f"http://{host}"):
            return
    raise HTTPException(403, "without a key, this collector serves only its own machine")


def _presented(authorization: str, allowed: str) -> bytes:
    scheme, _, credential = authorization.partition(" ")
    if scheme.lower() == "bearer":
        return credential.strip().encode("latin-1")
    with suppress(ValueError):
        if scheme.lower() == allowed.lower():
            return base64.b64decode(credential).partition(b":")[2]
    return b""
