"""JSON from other programs: within limits, and such that one odd value spoils only its own event."""

import re
from collections.abc import Callable
from typing import Any, TypeVar

import msgspec

DEEPEST = 32
MOST_VALUES = 100_000
"""In one event. Parsed, a value takes many times its bytes."""

_T = TypeVar("_T")
_STRING = rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"?'
_STRINGS = re.compile(_STRING, re.DOTALL)
_STRING_OR_NAN = re.compile(_STRING + rb"|(NaN|-?Infinity)", re.DOTALL)
_ESCAPES = re.compile(rb"\\(?:ud[89ab]..\\ud[c-f]..|(ud[89a-f]..)|.)", re.DOTALL | re.IGNORECASE)
_BRACKETS = re.compile(rb'(?:[^][{}"]++|%b)++|([\[{])|([]}])' % _STRING, re.DOTALL)
_MOST_BRACKETS = 500_000
"""With the stretches between them. Going through so many takes a fifth of a second."""
_TOO_DEEP = f"JSON may nest at most {DEEPEST} deep"
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_AS_SQUARE = bytes.maketrans(b"{}", b"[]")


def parse_object(text: bytes) -> dict[str, Any]:
    """Raises `ValueError`."""
    check(text)
    try:
        return decode(text, _object)
    except ValueError:
        if text.decode(errors="replace").encode() != text:
            raise ValueError("it is not UTF-8; save it as that") from None
        raise


def decode(text: bytes, decoder: Callable[[bytes], _T]) -> _T:
    """Python and JavaScript write half an emoji, and Python a NaN. Those become text, which spells them out."""
    try:
        return decoder(text)
    except msgspec.ValidationError:
        raise
    except (msgspec.DecodeError, RecursionError):
        text = _ESCAPES.sub(lambda found: b"\\" + found[0] if found[1] else found[0], text)
        text = _STRING_OR_NAN.sub(lambda found: b'"%b"' % found[1] if found[1] else found[0], text)
    try:
        return decoder(text)
    except RecursionError:
        return decoder(_shallower(text))


def _shallower(text: bytes) -> bytes:
    """With what a parser could not descend into left empty. It stays deep enough for `check` to refuse its event."""
    kept, start, depth = [], 0, 0
    for count, found in enumerate(_BRACKETS.finditer(text)):
        if count == _MOST_BRACKETS:
            raise ValueError(_TOO_DEEP)
        depth += bool(found[1]) - bool(found[2])
        if found[1] and depth == 2 * DEEPEST:
            kept.append(text[start : found.end()])
            start = len(text)
        elif found[2] and depth == 2 * DEEPEST - 1:
            start = found.start()
    return b"".join([*kept, text[start:]])


def check(text: bytes) -> None:
    check_count(text, MOST_VALUES)
    if text.count(b"[") + text.count(b"{") <= DEEPEST:
        return
    brackets = _STRINGS.sub(b"", text).translate(_AS_SQUARE, _NOT_BRACKETS)
    for _ in range(DEEPEST):
        brackets = brackets.replace(b"[]", b"")
    if b"[]" in brackets or b"[" * DEEPEST in brackets:
        raise ValueError(_TOO_DEEP)


def check_count(text: bytes, most: int) -> None:
    if len(text) > most and text.count(b",") > most and _STRINGS.sub(b"", text).count(b",") > most:
        raise ValueError(f"JSON may hold at most {most:,} values here")


_object = msgspec.json.Decoder(dict[str, Any]).decode
