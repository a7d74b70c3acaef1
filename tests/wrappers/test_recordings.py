"""Recorded calls from many providers, replayed through the real SDKs."""

import base64
import gzip
import inspect
import json
from contextlib import suppress
from urllib.parse import unquote

import anthropic
import botocore.exceptions
import openai
import pytest
from google.genai import errors as gemini_errors

from tests.support import sdks
from tests.support.fleet import config
from tokenweir import SyncRateLimiter, wrap

SDK_ERRORS = (openai.APIError, anthropic.APIError, gemini_errors.APIError, botocore.exceptions.ClientError)
COUNTS = (
    "input_tokens",
    "output_tokens",
    "total_tokens",
    "cached_input_tokens",
    "cache_write_tokens",
    "reasoning_tokens",
)


async def drain(result):
    result = await result if inspect.isawaitable(result) else result
    if hasattr(result, "__anext__"):
        return [chunk async for chunk in result]
    return list(result) if hasattr(result, "__next__") else result


def method(client, name):
    for part in name.split("."):
        client = getattr(client, part)
    return client


def call_stainless(client, row):
    """The body goes out as it was recorded, whatever the SDK's signature now is."""
    send = method(client, row["operation"])
    parameters = inspect.signature(send).parameters
    known = {name: value for name, value in row["request"].items() if name in parameters}
    needed = {name: None for name, p in parameters.items() if p.default is p.empty and name not in known}
    return send(**known, **needed, extra_body={k: v for k, v in row["request"].items() if k not in known})


def call_gemini(client, row):
    if row["operation"] == "interactions.create":
        return client.interactions.create(model="gemini", input="x", stream=row["stream"], extra_body=row["request"])
    model = row["path"].rpartition("/models/")[2].partition(":")[0]
    return method(client.models, row["operation"])(model=model, contents="x")


def call_bedrock(client, row):
    send, model = getattr(client, row["operation"]), unquote(row["path"].split("/")[2])
    if row["operation"].startswith("invoke"):
        reply = send(modelId=model, body=json.dumps(row["request"]))
    elif row["operation"] == "count_tokens":
        reply = send(modelId=model, input={"invokeModel": {"body": b"{}"}})
    else:
        reply = send(modelId=model, messages=[])
    payload = reply.get("stream") or reply.get("body")
    return payload.read() if hasattr(payload, "read") else list(payload or ())


@pytest.mark.filterwarnings("ignore")
async def test_every_recording_gives_its_expected_counts(data, server, kept, front):
    with gzip.open(data / "provider-exchanges.jsonl.gz") as file:
        rows = list(map(json.loads, file))
    gemini = sdks.gemini_client(server.url, retry_options={"attempts": 1})
    clients = {
        "anthropic": (sdks.anthropic_client(server.url, front), call_stainless),
        "azure": (sdks.openai_client(server.url, front, azure=True), call_stainless),
        "gemini": (gemini.aio if front == "async" else gemini, call_gemini),
        "bedrock": (sdks.bedrock_client(server.url), call_bedrock),
        None: (sdks.openai_client(server.url, front), call_stainless),
    }
    wrong = {}
    for row in rows:
        body = base64.b64decode(row["body_b64"]) if "body_b64" in row else row["body"].encode()
        pieces = [body[start : start + 701] for start in range(0, len(body), 701)]
        server.answer = lambda _, row=row, pieces=pieces: (row["status"], row["headers"], iter(pieces))
        client, call = clients.get(row["provider"], clients[None])
        kept.events.clear()
        with suppress(*SDK_ERRORS, AttributeError):  # google-genai itself cannot read enums sent as numbers.
            await drain(call(wrap(client, SyncRateLimiter(config(tokens=10**12)), kept.telemetry), row))
        (event,) = kept.events
        got = {name: getattr(event, name) or 0 for name in COUNTS}
        if event.operation != row["operation"] or (event.status == "success") == (row["status"] >= 400):
            wrong[row["id"]] = event.operation, event.status, event.error_type
        if got != row["expect"] and (row["expect"] or (event.usage_source == "reported" and event.total_tokens)):
            wrong[row["id"]] = got, row["expect"]
    assert wrong == {"groq-924ea98e4a": ("chat.completions.create", "error", "stream_error")}  # It fails after a 200.
