from decimal import Decimal

import msgspec
import pytest
from google.genai.types import GenerateContentResponse
from hypothesis import given
from hypothesis import strategies as st
from openai.types.chat import ChatCompletion

from tokenweir.providers.failures import classify
from tokenweir.providers.headers import read_allowances
from tokenweir.providers.prompts import size_up
from tokenweir.providers.responses import read_response
from tokenweir.providers.streams import ServerSentEvents, Tally

CHAT = {
    "service_tier": "flex",
    "choices": [{"message": {"tool_calls": [{"id": "a"}, {"id": "b"}]}}],
    "usage": {
        "prompt_tokens": 100,
        "completion_tokens": 50,
        "cost": 0.0123,
        "prompt_tokens_details": {"cached_tokens": 10, "audio_tokens": 20, "text_tokens": 80},
        "completion_tokens_details": {"reasoning_tokens": 5, "audio_tokens": 6, "rejected_prediction_tokens": 7},
    },
}
FROM_CHAT = {"input_tokens": 100, "output_tokens": 50, "cached_input_tokens": 10, "audio_tokens_in": 20}
FROM_CHAT |= {"text_tokens_in": 80, "reasoning_tokens": 5, "audio_tokens_out": 6, "rejected_prediction_tokens": 7}
FROM_CHAT |= {"service_tier": "flex", "tool_calls": 2, "provider_cost_cents": Decimal("1.23")}
GEMINI = {
    "candidates": [
        {"content": {"parts": [{"functionCall": {"name": "f"}}]}, "groundingMetadata": {"webSearchQueries": ["a"]}}
    ],
    "usageMetadata": {
        "promptTokenCount": 100,
        "toolUsePromptTokenCount": 3,
        "candidatesTokenCount": 50,
        "thoughtsTokenCount": 5,
        "promptTokensDetails": [{"modality": "VIDEO", "tokenCount": 70}],
        "candidatesTokensDetails": [{"modality": "IMAGE", "tokenCount": 40}],
    },
}
FROM_GEMINI = {"input_tokens": 103, "output_tokens": 55, "reasoning_tokens": 5, "video_tokens_in": 70}
FROM_GEMINI |= {"image_tokens_out": 40, "tool_calls": 1, "web_search_requests": 1}
CACHED = {"input_tokens": 140, "output_tokens": 50, "cached_input_tokens": 10, "cache_write_tokens": 30}
CACHED |= {"cache_write_5m_tokens": 18, "cache_write_1h_tokens": 12, "tool_calls": 1}
ANTHROPIC = {
    "content": [{"type": "tool_use"}, {"type": "server_tool_use"}],
    "usage": {
        "input_tokens": 100,
        "output_tokens": 50,
        "cache_read_input_tokens": 10,
        "cache_creation_input_tokens": 30,
        "cache_creation": {"ephemeral_1h_input_tokens": 12},
        "server_tool_use": {"web_search_requests": 2},
    },
}
BEDROCK = {
    "output": {"message": {"content": [{"toolUse": {}}]}},
    "usage": {
        "inputTokens": 100,
        "outputTokens": 50,
        "cacheReadInputTokens": 10,
        "cacheWriteInputTokens": 30,
        "cacheDetails": [{"ttl": "1h", "inputTokens": 12}, {"ttl": "5m", "inputTokens": 18}],
    },
}


@pytest.mark.parametrize(
    ("response", "expected"),
    [
        (CHAT, FROM_CHAT),
        (ChatCompletion.construct(**CHAT), FROM_CHAT),
        (GEMINI, FROM_GEMINI),
        (GenerateContentResponse.model_validate(GEMINI), FROM_GEMINI),
        (ANTHROPIC, CACHED | {"web_search_requests": 2}),
        (BEDROCK, CACHED),
    ],
)
def test_every_detail_is_read_inclusively_from_dicts_and_objects(response, expected):
    found = {
        name: value for name, value in msgspec.structs.asdict(read_response(response)).items() if value is not None
    }
    assert found == expected | {"total_tokens": expected["input_tokens"] + expected["output_tokens"]}


WORDS = "usage usageMetadata choices delta type message response candidates content parts messages input tools source "
WORDS += "data image_url image max_tokens n input_tokens prompt_tokens tool_calls index status object iterations cost"
junk = st.recursive(
    st.none() | st.booleans() | st.integers(-5, 10**18) | st.sampled_from([*WORDS.split(), "", "data:,é"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(WORDS.split()), inner, max_size=4),
)


@given(st.dictionaries(st.sampled_from(WORDS.split()), junk, max_size=5))
def test_no_shape_of_json_is_an_error(document):
    chunk, tally = b"data: %b\n\n" % msgspec.json.encode(document), Tally()
    assert ServerSentEvents(tally, hide_usage=False).feed(chunk) == chunk
    assert size_up(document, "claude").text_tokens >= 1
    assert all(used is None or (used.total_tokens or 0) >= 0 for used in (read_response(document), tally.usage()))


def test_an_image_is_costed_by_its_size_and_not_its_bytes():
    png = "iVBORw0KGgoAAAANSUhEUgAAAjAAAAEY" + "A" * 400_000  # 560 by 280 pixels.
    part = {"type": "image", "source": {"type": "base64", "data": png}}
    prompt = size_up({"messages": [{"role": "user", "content": [part]}]}, "claude-sonnet-4-5")
    assert (prompt.media_tokens, prompt.is_opaque) == (200, True)
    assert prompt.text_tokens < 20


@pytest.mark.parametrize(
    ("headers", "body", "pause"),
    [
        ({"retry-after-ms": "1500", "retry-after": "2"}, "", 1.5),
        ({"retry-after-ms": "0", "retry-after": "3"}, "", 3),
        ({}, '{"retryDelay": "34.5s"}', 34.5),
        ({}, '{"quotaId": "RequestsPerDay", "retryDelay": "34s"}', 300),
        ({}, "Please try again in 6m0s.", 360),
        ({"retry-after": "1e99"}, "", 3600),
        ({"retry-after": "soon"}, "", 1),
        ({"x-amzn-errortype": "ModelNotReadyException"}, "", 0),
    ],
)
def test_how_long_a_429_pauses(headers, body, pause):
    assert classify(429, headers, body).pause == pause


def test_unknown_values_in_headers_are_ignored():
    assert read_allowances({"x-ratelimit-limit-tokens": "-1", "x-ratelimit-remaining-tokens": "-1"}) == []
