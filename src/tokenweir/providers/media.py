"""Guesses what images, audio and documents cost, from the providers' published formulas."""

import base64
import math
import re
import struct
from contextlib import suppress

_UNKNOWN_SIZE = 1_024, 1_024
_AUDIO_BYTES_A_SECOND = 32_000
_BYTES_A_PAGE = 60_000
_TILES = {"4o-mini": (2_833, 5_667), r"gpt-5(\.1)?(?![.\d]|-(mini|nano))": (70, 140), r"^o[13]": (75, 150)}
_PATCHES = {r"4\.1-(mini|nano)": 1.62, "o4-mini": 1.72, r"gpt-5(\.[2-9]|-mini|-nano)": 1.2}


def media_tokens(kind: str, model: str, data: str, detail: object) -> int:
    """`data` is base64, or empty if the request only points at the content."""
    size = len(data) * 3 // 4
    if kind == "image":
        return _image(model, *(_dimensions(data) or _UNKNOWN_SIZE), detail)
    if kind == "document":
        pages = max(round(size / _BYTES_A_PAGE), 1) if data else 3
        return pages * (560 if "gemini" in model else 2_000 if "claude" in model else 800)
    seconds = size / _AUDIO_BYTES_A_SECOND if data else 30
    if kind == "video":
        return round(seconds / 8 * 260 if data else seconds * 260)
    return round(seconds * (32 if "gemini" in model else 10))


def _image(model: str, width: int, height: int, detail: object) -> int:
    if "gemini" in model:
        return 258 if "gemini-2" in model or "gemini-1" in model else 1_120
    if "claude" in model:
        most = 4_784 if has_new_claude_tokenizer(model) else 1_568
        return min(math.ceil(width / 28) * math.ceil(height / 28), most)
    for pattern, factor in _PATCHES.items():
        if re.search(pattern, model):
            most = 10_000 if detail != "high" and re.search(r"gpt-5\.[5-9]", model) else 2_500
            return round(min(math.ceil(width / 32) * math.ceil(height / 32), most) * factor)
    base, each = next((cost for pattern, cost in _TILES.items() if re.search(pattern, model)), (85, 170))
    scale = min(1, 2_048 / max(width, height), 768 / min(width, height))
    return base if detail == "low" else base + each * math.ceil(width * scale / 512) * math.ceil(height * scale / 512)


def has_new_claude_tokenizer(model: str) -> bool:
    return bool(re.search(r"claude-[a-z]+-(4[.-][7-9]|[5-9])(?!\d)", model))


def _dimensions(data: str) -> tuple[int, int] | None:
    """Read from the head of a PNG, GIF or JPEG file."""
    with suppress(ValueError, struct.error, IndexError):
        head = base64.urlsafe_b64decode(data[:87_380] + "==")
        if head.startswith(b"\x89PNG"):
            width, height = struct.unpack_from(">II", head, 16)
        elif head.startswith(b"GIF"):
            width, height = struct.unpack_from("<HH", head, 6)
        elif head.startswith(b"\xff\xd8"):
            at = 2
            while head[at + 1] not in (0xC0, 0xC1, 0xC2):
                at += 2 + int.from_bytes(head[at + 2 : at + 4])
            height, width = struct.unpack_from(">HH", head, at + 5)
        else:
            return None
        return (width, height) if width and height else None
    return None
