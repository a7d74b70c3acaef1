"""Rows as Codex and Claude Code write them."""

import json


def stamp(minute):
    return f"2026-05-04T10:{minute:02}:00.000Z"


def write(path, rows, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(
        "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows), **{"encoding": "utf-8", **options}
    )
    return path


def reply(id, minute=0, output=5, session="s", request="r", cwd="/work/é", text="Done.", **usage):
    usage = {"input_tokens": 10, "cache_read_input_tokens": 100, "output_tokens": output} | usage
    message = {"id": id, "model": "claude-sonnet-4-5", "content": [{"type": "text", "text": text}], "usage": usage}
    row = {"type": "assistant", "timestamp": stamp(minute), "cwd": cwd, "sessionId": session, "message": message}
    return row | ({"requestId": request} if request else {})


def thread(id, minute=0, **lineage):
    return [
        {"timestamp": stamp(minute), "type": "session_meta", "payload": {"id": id, "cwd": "/work/app", **lineage}},
        {"timestamp": stamp(minute), "type": "turn_context", "payload": {"model": "gpt-5"}},
    ]


def counter(minute, total, last=None):
    info = {"total_token_usage": {"input_tokens": total, "total_tokens": 10**6}}
    info |= {} if last is None else {"last_token_usage": {"input_tokens": last}}
    return {"timestamp": stamp(minute), "type": "event_msg", "payload": {"type": "token_count", "info": info}}
