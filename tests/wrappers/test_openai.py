import asyncio
import gzip
import threading

import httpx2
import pydantic
import pytest

from tests.support.commands import ROOT, python
from tests.support.fleet import config, eventually
from tests.support.sdks import chat_body, chat_chunks, json_reply, openai_client, sse, sse_reply
from tokenweir import RateLimiter, SyncRateLimiter, wrap

CHAT = {"model": "m", "messages": [{"role": "user", "content": "hi"}]}


@pytest.fixture
def limiter(kept):
    with SyncRateLimiter(config(requests=1000), telemetry=kept.telemetry) as limiter:
        yield limiter


@pytest.fixture
def client(server, limiter):
    return wrap(openai_client(server.url), limiter)


def stream_as_asked(request):
    return sse_reply(sse(*chat_chunks("a", "b", usage="stream_options" in request.json())))


def test_every_way_of_calling_is_covered(client, server, kept):
    class Answer(pydantic.BaseModel):
        n: int

    server.answer = lambda request: (
        stream_as_asked(request) if request.json().get("stream") else json_reply(chat_body(text='{"n": 1}'))
    )
    assert client.chat.completions.parse(**CHAT, response_format=Answer).choices[0].message.parsed.n == 1
    assert client.with_options(timeout=5).chat.completions.with_raw_response.create(**CHAT).parse().id
    with client.chat.completions.with_streaming_response.create(**CHAT) as response:
        assert response.parse().id
    with client.chat.completions.stream(**CHAT) as stream:
        assert stream.get_final_completion().choices[0].message.content == "ab"
    client.post("/newer/than/us", body=CHAT, cast_to=object)
    assert [(event.total_tokens, bool(event.reservation_id)) for event in kept.events] == [(17, True)] * 5


@pytest.mark.parametrize("compressed", [False, True])
def test_usage_is_asked_for_and_its_chunk_hidden(client, server, kept, compressed):
    body = b"".join(sse(*chat_chunks("a", "é")))
    body, headers = (gzip.compress(body), {"content-encoding": "gzip"}) if compressed else (body, {})
    server.answer = lambda _: sse_reply((body[at : at + 7] for at in range(0, len(body), 7)), headers)
    assert all(chunk.choices for chunk in client.chat.completions.create(**CHAT, stream=True))
    assert server.requests[0].json()["stream_options"] == {"include_usage": True}
    *_, last = client.chat.completions.create(**CHAT, stream=True, stream_options={"include_usage": True})
    assert [last.usage.total_tokens, *(event.total_tokens for event in kept.events)] == [17, 17, 17]


def test_asking_for_usage_can_be_turned_off(client, server, kept):
    server.answer = stream_as_asked
    assert len(list(wrap(client, include_usage=False).chat.completions.create(**CHAT, stream=True))) == 3
    assert "stream_options" not in server.requests[0].json()
    assert [(event.status, event.usage_source) for event in kept.events] == [("success", "estimated")]


def test_a_gateway_that_rejects_the_option_still_works(client, server):
    refusal = json_reply({"error": {"message": "unknown field stream_options"}}, 422)
    server.answer = lambda request: refusal if "stream_options" in request.json() else stream_as_asked(request)
    assert [len(list(client.chat.completions.create(**CHAT, stream=True))) for _ in range(2)] == [3, 3]
    assert len(server.requests) == 3


def test_the_user_s_proxy_hooks_and_timeout_are_kept(server, limiter, kept):
    seen = []
    own = httpx2.Client(proxy=server.url, timeout=7, event_hooks={"request": [seen.append]})
    wrap(openai_client("http://127.0.0.1:9", http_client=own), limiter, provider="vllm").chat.completions.create(**CHAT)
    assert server.requests[0].path == "http://127.0.0.1:9/v1/chat/completions"
    assert (seen[0].extensions["timeout"]["read"], kept.events[0].provider) == (7, "vllm")


def test_azure_is_limited_by_deployment(server, limiter, kept):
    wrap(openai_client(server.url, azure=True, azure_deployment="prod"), limiter).chat.completions.create(**CHAT)
    (event,) = kept.events
    assert (event.provider, event.model_family, event.model) == ("azure", "prod", "gpt-4o-2024-08-06")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_each_operation_is_named_and_only_model_calls_are_limited(client, server, kept):
    server.answer = lambda _: json_reply({"data": [{"embedding": [0.0]}], "object": "list"})
    file, runs, jobs = ("a.bin", b"data"), client.beta.threads.runs, client.fine_tuning.jobs
    limited = {
        "embeddings.create": lambda: client.embeddings.create(model="m", input="x"),
        "images.generate": lambda: client.images.generate(model="m", prompt="x"),
        "images.edit": lambda: client.images.edit(model="m", prompt="x", image=file),
        "images.create_variation": lambda: client.images.create_variation(model="m", image=file),
        "audio.speech.create": lambda: client.audio.speech.create(model="m", input="x", voice="ash"),
        "audio.transcriptions.create": lambda: client.audio.transcriptions.create(model="m", file=file),
        "audio.translations.create": lambda: client.audio.translations.create(model="m", file=file),
        "moderations.create": lambda: client.moderations.create(model="m", input="x"),
    }
    free = {
        "batches.create": lambda: client.batches.create(completion_window="24h", endpoint="/", input_file_id="f"),
        "batches.retrieve": lambda: client.batches.retrieve("secret"),
        "batches.list": client.batches.list,
        "batches.cancel": lambda: client.batches.cancel("b"),
        "threads.runs.create": lambda: runs.create("t", assistant_id="a"),
        "threads.runs.retrieve": lambda: runs.retrieve("r", thread_id="t"),
        "threads.runs.update": lambda: runs.update("r", thread_id="t"),
        "threads.runs.submit_tool_outputs": lambda: runs.submit_tool_outputs("r", thread_id="t", tool_outputs=[]),
        "files.create": lambda: client.files.create(file=file, purpose="batch"),
        "files.content": lambda: client.files.content("f"),
        "files.delete": lambda: client.files.delete("f"),
        "fine_tuning.jobs.create": lambda: jobs.create(model="m", training_file="f"),
        "fine_tuning.jobs.list": jobs.list,
        "uploads.complete": lambda: client.uploads.complete("u", part_ids=[]),
        "vector_stores.retrieve": lambda: client.vector_stores.retrieve("v"),
    }
    for call in (limited | free).values():
        call()
    assert [(event.operation, bool(event.reservation_id)) for event in kept.events] == [
        (name, name in limited) for name in limited | free
    ]
    assert [event.total_tokens for event in kept.events] == [None] * len(kept.events)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_polling_counts_a_job_once_and_request_counts_are_not_tokens(client, server, kept):
    usage = {"usage": chat_body()["usage"]}
    run = {"id": "run_1", "object": "thread.run", "model": "m"}
    polls = [run | {"status": "in_progress"}, *[run | {"status": "completed"} | usage] * 2]
    polls += [{"id": "resp_1", "object": "response", "status": "completed"} | usage]
    polls += [{"id": "b", "object": "batch", "status": "completed", "request_counts": {"total": 9, "completed": 9}}]
    server.answer = lambda _: json_reply(polls.pop(0))
    for _ in range(3):
        client.beta.threads.runs.retrieve("run_1", thread_id="t")
    client.responses.retrieve("resp_1")
    client.batches.retrieve("b")
    assert [event.total_tokens for event in kept.events] == [None, 17, None, None, None]
    assert kept.events[1].event_id.startswith("key_")


async def test_a_cancelled_call_settles(server, kept):
    release = threading.Event()
    server.answer = lambda _: release.wait(30) and 500
    async with RateLimiter(config(requests=5), telemetry=kept.telemetry) as limiter:
        task = asyncio.create_task(wrap(openai_client(server.url, "async"), limiter).chat.completions.create(**CHAT))
        await eventually(lambda: server.requests)
        task.cancel()
        await asyncio.wait([task])
    release.set()
    assert [(event.status, event.charged) for event in kept.events] == [("cancelled", {"requests": 1})]


def test_what_cannot_be_wrapped_is_refused(server, limiter):
    with pytest.raises(TypeError, match="cannot wrap"):
        wrap(object(), limiter)
    with pytest.raises(TypeError, match="SyncRateLimiter"):
        wrap(openai_client(server.url), RateLimiter())
    with pytest.raises(ValueError, match="limiter, telemetry, or both"):
        wrap(openai_client(server.url))
    with pytest.raises(TypeError, match="'customer' is not a context field"):
        wrap(openai_client(server.url), limiter, customer="acme")


def test_the_pydantic_ai_example(server, monkeypatch):
    monkeypatch.setenv("OPENAI_BASE_URL", f"{server.url}/v1")
    monkeypatch.setenv("OPENAI_API_KEY", "dummy")
    printed = python((ROOT / "examples" / "pydantic_ai_agent.py").read_text())
    assert printed.splitlines()[-2:] == ["hello", "events delivered: 1"]
