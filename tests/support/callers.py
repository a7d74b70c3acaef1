"""One way to make the same call through each SDK, so that one test covers them all."""

import asyncio
import inspect
from collections.abc import Callable
from typing import NamedTuple

from tests.support import sdks


class Sdk(NamedTuple):
    client: Callable
    call: Callable
    stream: Callable
    reply: Callable
    chunks: Callable
    retrying: dict


def _messages(text):
    return [{"role": "user", "content": text}]


def _gemini(url, front, **options):
    client = sdks.gemini_client(url, **options)
    aio = client.aio
    aio.owner = client  # The SDK closes its connections when the outer client is collected.
    return aio if front == "async" else client


def _converse(text):
    messages = [{"role": "user", "content": [{"text": text}]}]
    return {"modelId": "m", "messages": messages, "inferenceConfig": {"maxTokens": 100}}


SDKS = {
    "openai": Sdk(
        sdks.openai_client,
        lambda client, text: client.chat.completions.create(model="m", messages=_messages(text), max_tokens=100),
        lambda client, text: client.chat.completions.create(model="m", messages=_messages(text), stream=True),
        sdks.chat_body,
        lambda *texts: list(sdks.sse(*sdks.chat_chunks(*texts))),
        {"max_retries": 1},
    ),
    "anthropic": Sdk(
        sdks.anthropic_client,
        lambda client, text: client.messages.create(model="m", messages=_messages(text), max_tokens=100),
        lambda client, text: client.messages.create(model="m", messages=_messages(text), max_tokens=100, stream=True),
        sdks.message_body,
        lambda *texts: list(sdks.sse(*sdks.message_events(*texts))),
        {"max_retries": 1},
    ),
    "gemini": Sdk(
        _gemini,
        lambda client, text: client.models.generate_content(model="m", contents=text),
        lambda client, text: client.models.generate_content_stream(model="m", contents=text),
        sdks.gemini_body,
        lambda *texts: list(sdks.sse(*(sdks.gemini_body(12, 1, t, last=False) for t in texts), sdks.gemini_body())),
        {"retry_options": {"attempts": 2, "initial_delay": 0.01, "jitter": 0.01}},
    ),
    "bedrock": Sdk(
        lambda url, front, **options: sdks.bedrock_client(url, **options),
        lambda client, text: client.converse(**_converse(text)),
        lambda client, text: client.converse_stream(**_converse(text))["stream"],
        sdks.converse_body,
        sdks.converse_events,
        {"attempts": 2},
    ),
}


async def result_of(value):
    return await value if inspect.isawaitable(value) else value


async def next_of(iterator):
    if hasattr(iterator, "__anext__"):
        return await anext(iterator, None)
    return await asyncio.to_thread(next, iterator, None)


def iterator_of(stream):
    return aiter(stream) if hasattr(stream, "__aiter__") else iter(stream)


async def all_of(stream):
    stream = await result_of(stream)
    return [chunk async for chunk in stream] if hasattr(stream, "__aiter__") else list(stream)
