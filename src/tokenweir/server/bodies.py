"""Reads a request's body within limits."""

import zlib

from fastapi import HTTPException, Request

LARGEST_BODY = 8 * 2**20

_TYPES = ("application/json", "application/x-ndjson", "application/jsonl")
_TOO_LARGE = f"a body may be at most {LARGEST_BODY // 2**20} MiB, also after decompression"


async def read_body(request: Request) -> bytes:
    headers = request.headers
    if headers.get("content-type", "").partition(";")[0].strip().lower() not in _TYPES:
        raise HTTPException(415, "Content-Type must be application/json")
    encoding = headers.get("content-encoding", "identity").lower()
    if encoding not in ("identity", "gzip", "deflate"):
        raise HTTPException(415, "Content-Encoding must be gzip or deflate, or absent")
    if int(headers.get("content-length", 0)) > LARGEST_BODY:
        raise HTTPException(413, _TOO_LARGE)
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > LARGEST_BODY:
            raise HTTPException(413, _TOO_LARGE)
    return bytes(body) if encoding == "identity" else _inflate(body)


def _inflate(body: bytearray) -> bytes:
    inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)
    try:
        inflated = inflater.decompress(body, LARGEST_BODY + 1)
    except zlib.error:
        raise HTTPException(400, "the body does not decompress") from None
    if len(inflated) > LARGEST_BODY:
        raise HTTPException(413, _TOO_LARGE)
    if not inflater.eof or inflater.unused_data:
        raise HTTPException(400, "the compressed body is cut off, or has more after its end")
    return inflated
