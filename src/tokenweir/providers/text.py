"""Guesses how many tokens a text has, with no vocabulary, in bounded time."""

import re

_SAMPLE = 1_500
_SAMPLES = 4
# One match for each likely token: a common word, or a piece of a long one; up to three digits; a pair of
# signs; a run of white space; a few letters of another alphabet; one ideograph or emoji.
_TOKEN = re.compile(
    r"[ _.'/-]?[A-Z]?[a-z]{1,9}| ?[A-Z]{1,4}|\d{1,3}| ?[!-/:-@\[-`{-~]{1,3}\n{0,2}"
    r"| ?[\u00c0-\u1fff]{1,4}|\s{1,16}|."
)


def tokens_in(text: str) -> float:
    if len(text) <= _SAMPLE * _SAMPLES:
        return len(_TOKEN.findall(text))
    step = (len(text) - _SAMPLE) // (_SAMPLES - 1)
    found = sum(len(_TOKEN.findall(text, start, start + _SAMPLE)) for start in range(0, step * _SAMPLES, step))
    return found * len(text) / (_SAMPLE * _SAMPLES)
