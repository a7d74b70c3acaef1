"""What a call costs each metric under a charging rule: on arrival, and in the end."""

import math
from typing import NamedTuple

from tokenweir.providers.rules import ChargingRule, by_model
from tokenweir.usage import TokenUsage

Usage = dict[str, float]


class Forecast(NamedTuple):
    input_tokens: int
    """The best guess."""
    input_ceiling: int
    """With room for the guess to be wrong. This is what gets reserved."""
    characters: int
    media_tokens: int
    max_tokens: int | None
    """What the request allows, over all its replies."""
    likely_output: int


def on_arrival(rule: ChargingRule, model: str, forecast: Forecast) -> Usage:
    allowed = forecast.max_tokens
    if allowed is None and forecast.likely_output and rule.default_max_tokens_by_model:
        allowed = int(by_model(rule.default_max_tokens_by_model, model, forecast.likely_output))
    output = forecast.likely_output if allowed is None or rule.max_tokens == "ignored" else allowed
    prompt = forecast.input_ceiling
    if rule.characters_per_token:
        prompt = math.ceil(forecast.characters / rule.characters_per_token) + forecast.media_tokens
    held = output if rule.refunds else allowed or 0  # Only what can come back is held on a guess.
    held *= rule.counts_output
    tokens = max(prompt, held) if rule.max_tokens == "larger" else prompt + held
    return {"requests": 1, "tokens": tokens, "input_tokens": forecast.input_ceiling, "output_tokens": output}


def in_the_end(rule: ChargingRule, model: str, reserved: Usage, used: TokenUsage) -> Usage:
    prompt, output = used.input_tokens or 0, used.output_tokens or 0
    if used.input_tokens is None:
        prompt = (used.total_tokens or 0) - output
    if used.cached_input_tokens and not by_model(rule.counts_cache_reads_by_model, model, True):
        prompt = max(prompt - used.cached_input_tokens, 0)
    weighted = output * by_model(rule.output_multiplier_by_model, model, 1) if rule.counts_output else 0
    tokens = prompt + weighted if rule.refunds else reserved["tokens"]
    return {"requests": 1, "tokens": tokens, "input_tokens": prompt, "output_tokens": output}


def on_failure(rule: ChargingRule, reserved: Usage, status: int) -> Usage:
    if rule.counts_failures and status != 429:
        return reserved | {"output_tokens": 0}
    return dict.fromkeys(reserved, 0) | {"requests": 1}


def certain_tokens(rule: ChargingRule, forecast: Forecast) -> int:
    """The part of the arrival charge that is no guess. If it exceeds the quota, the provider will refuse."""
    return forecast.max_tokens or 0 if rule.counts_output and rule.max_tokens != "ignored" else 0
