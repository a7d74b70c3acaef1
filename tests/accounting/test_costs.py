from datetime import UTC, datetime
from decimal import Decimal

import genai_prices
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.commands import assert_usage_error, tokenweir
from tokenweir import Ledger, UsageEvent
from tokenweir.providers.prices import PICOS_PER_USD, Prices
from tokenweir.usage import TokenUsage

THEN = datetime(2026, 6, 1, 12, tzinfo=UTC)
MODELS = [
    ("openai", "gpt-4o"),
    ("openai", "gpt-5.4"),
    ("openai", "gpt-4o-audio-preview"),
    ("openai", "gpt-image-1"),
    ("anthropic", "claude-sonnet-4-5"),
    ("gemini", "gemini-2.5-pro"),
    ("gemini", "gemini-2.5-flash"),
    ("bedrock", "us.anthropic.claude-sonnet-4-5-20250929-v1:0"),
    ("perplexity", "sonar-deep-research"),
    ("deepseek", "deepseek-chat"),
]
OWN = '[aliases]\n"prod.chat" = "gpt-4o"\n\n[models."in-house"]\ninput_mtok = 0.5\noutput_mtok = 2\n'


@given(
    st.sampled_from(MODELS),
    st.lists(st.sampled_from([0, 0, 7, 1_000, 199_993]), min_size=11, max_size=11),
    st.sampled_from([None, "flex", "priority"]),
    st.datetimes(datetime(2025, 1, 1), datetime(2026, 12, 1), timezones=st.just(UTC)),
)
def test_costs_equal_those_of_genai_prices(model, parts, tier, when):
    _, read, write, hourly, audio, read_audio, image, output, thinking, audio_out, searches = parts
    tokens_in, tokens_out = sum(parts[:7]), output + thinking + audio_out
    counts = [
        ("input_tokens", "input_tokens", tokens_in),
        ("output_tokens", "output_tokens", tokens_out),
        ("cached_input_tokens", "cache_read_tokens", read + read_audio),
        ("cache_write_tokens", "cache_write_tokens", write + hourly),
        ("cache_write_1h_tokens", "cache_write_1h_tokens", hourly),
        ("audio_tokens_in", "input_audio_tokens", audio + read_audio),
        ("cached_audio_tokens", "cache_audio_read_tokens", read_audio),
        ("image_tokens_in", "input_image_tokens", image),
        ("cached_image_tokens", "cache_image_read_tokens", 0),
        ("reasoning_tokens", "output_reasoning_tokens", thinking),
        ("audio_tokens_out", "output_audio_tokens", audio_out),
        ("web_search_requests", "web_searches", searches),
    ]
    expected = genai_prices.calc_price(
        genai_prices.Usage(**{theirs: count for _, theirs, count in counts}),
        model[1],
        provider_id=model[0],
        genai_request_timestamp=when,
        price_context=tier and {"service_tier": tier},
    )
    used = TokenUsage(**{ours: count for ours, _, count in counts}, service_tier=tier)
    assert Decimal(Prices().cost(used, *model, when.timestamp())) / PICOS_PER_USD == expected.total_price


def call(model, **fields):
    return UsageEvent(model=model, input_tokens=1_000_000, output_tokens=100_000, request_started_at=THEN, **fields)


def costs(ledger):
    return {row["model"]: (row["cost_usd"], row["unpriced_calls"]) for row in ledger.report(group_by=["model"])}


def test_a_reported_cost_wins_and_an_unknown_model_is_never_free(ledger):
    ledger.add([call("gpt-4o"), call("gpt-4o-mini", provider_cost_cents=Decimal(7)), call("in-house")])
    ledger.add([UsageEvent(model="whisper-1", operation="audio.transcriptions.create"), UsageEvent(status="error")])
    assert costs(ledger) == {
        "gpt-4o": (Decimal("3.5"), 0),
        "gpt-4o-mini": (Decimal("0.07"), 0),
        "in-house": (None, 1),
        "whisper-1": (None, 1),
        None: (0, 0),
    }


def test_money_adds_up_exactly(ledger):
    ledger.add(UsageEvent(provider_cost_cents=Decimal("0.0000000123")) for _ in range(1_001))
    assert ledger.report()[0]["cost_usd"] == Decimal("0.000000123123")


def test_unpriced_calls_can_be_priced_later(ledger, ledger_address, tmp_path):
    ledger.add([call("in-house", external_cost_cents=Decimal(100)), call("x", model_family="prod.chat"), call("other")])
    (tmp_path / "prices.toml").write_text(OWN, encoding="utf-16")
    printed = tokenweir("reprice", "--ledger", ledger_address, "--prices", tmp_path / "prices.toml").stdout
    assert printed == "2 calls repriced.\nStill unpriced: other, 1 calls.\n"
    assert ledger.reprice(everything=True) == 0
    assert costs(ledger) == {"in-house": (Decimal("1.7"), 0), "x": (Decimal("3.5"), 0), "other": (None, 1)}


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("[models.gpt-4.1]\ninput_mtok = 1\noutput_mtok = 1", "quote a name"),
        (OWN + "cache_mtok = 1", "is not a rate"),
        (OWN + "cache_read_mtok = -1", "cache_read_mtok"),
        (OWN + "cache_read_mtok = 1,5", "line 7"),
        ("[prices]", "only"),
    ],
)
def test_a_bad_prices_file_is_explained(tmp_path, text, complaint):
    (tmp_path / "prices.toml").write_text(text)
    with pytest.raises(ValueError, match=complaint):
        Ledger(tmp_path / "ledger", prices=tmp_path / "prices.toml")


def test_a_missing_prices_file_is_a_usage_error(tmp_path):
    assert_usage_error(tokenweir("logs", "--prices", tmp_path / "absent"), "cannot read the prices")
