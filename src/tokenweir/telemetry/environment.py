"""Telemetry's options, as environment variables."""

import json
import os
from collections.abc import Callable
from typing import Any, get_args

from tokenweir import _checks
from tokenweir.telemetry.http import check_endpoint, check_key
from tokenweir.telemetry.settings import DropPolicy, Durability

_SWITCH = dict.fromkeys(("1", "true", "yes", "on"), True) | dict.fromkeys(("0", "false", "no", "off"), False)


def _one_of(*choices: str) -> Callable[[str], str]:
    def read(text: str) -> str:
        if text.lower() not in choices:
            raise ValueError(f"it must be one of {', '.join(choices)}, not {text!r}")
        return text.lower()

    return read


def _switch(text: str) -> bool:
    return _SWITCH[_one_of(*_SWITCH)(text)]


def _positive(text: str) -> float:
    return _checks.positive(float(text), "it")


def _whole(text: str) -> int:
    return _checks.whole(float(text), "it")


def _tags(text: str) -> object:
    tags = json.loads(text)
    if not isinstance(tags, dict):
        raise ValueError('it must be a JSON object, such as {"service": "api"}')
    return tags


_VARIABLES: dict[str, tuple[str, Callable[[str], object]]] = {
    "ENDPOINT": ("endpoint", check_endpoint),
    "API_KEY": ("api_key", check_key),
    "LEDGER": ("ledger", str),
    "PROJECT_ID": ("project_id", str),
    "ENVIRONMENT": ("environment", str),
    "TAGS": ("default_tags", _tags),
    "USER_ID_KEY": ("user_id_key", str),
    "SPOOL_PATH": ("spool_dir", str),
    "SPOOL_DIR": ("spool_dir", str),
    "DURABILITY": ("durability", _one_of(*get_args(Durability))),
    "DROP_POLICY": ("drop_policy", _one_of(*get_args(DropPolicy))),
    "MAX_SPOOL_BYTES": ("max_spool_bytes", _whole),
    "MAX_SPOOL_AGE_DAYS": ("max_spool_age_days", _positive),
    "QUEUE_MAXSIZE": ("queue_maxsize", _whole),
    "TIMEOUT_SECONDS": ("timeout_seconds", _positive),
    "FLUSH_INTERVAL_SECONDS": ("flush_interval_seconds", _positive),
    "ENABLED": ("enabled", _switch),
    "DEBUG": ("debug", _switch),
}


def options_from_environment(overrides: dict[str, Any]) -> dict[str, Any]:
    """An empty variable counts as unset. Raises `ValueError`, naming the variable."""
    options = {}
    for suffix, (option, read) in _VARIABLES.items():
        text = os.environ.get(f"TOKENWEIR_{suffix}", "").strip()
        if text and option not in overrides:
            try:
                options[option] = read(text)
            except (ValueError, RecursionError) as error:
                raise ValueError(f"TOKENWEIR_{suffix} is malformed: {error}") from None
    if overrides.keys() & {"ledger", "endpoint"}:
        options = {name: value for name, value in options.items() if name not in ("ledger", "endpoint")}
    elif options.keys() >= {"ledger", "endpoint"}:
        raise ValueError("TOKENWEIR_ENDPOINT and TOKENWEIR_LEDGER are both set; events go to one place, so unset one")
    if not (options | overrides).get("endpoint"):
        options.pop("api_key", None)  # The collector reads the same variable.
    return options | overrides
