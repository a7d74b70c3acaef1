"""Opens the fleet's backend from the command line, and keeps credentials out of what is printed."""

import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import parse_qs, unquote, urlsplit

import typer

from tokenweir import _extras
from tokenweir.backends.protocol import SyncRateLimiterBackend
from tokenweir.backends.redis import SyncRedisBackendBuilder
from tokenweir.backends.sqlite import SyncSqliteBackendBuilder

RedisUrl = Annotated[
    str | None,
    typer.Option(
        "--redis",
        metavar="URL",
        envvar="TOKENWEIR_REDIS_URL",
        help="A server, any node of a cluster, or redis+sentinel://HOST:PORT[,...]/SERVICE[/DB].",
    ),
]
SqlitePath = Annotated[Path | None, typer.Option("--sqlite", metavar="PATH", help="A SQLite quota file.")]
KeyPrefix = Annotated[str, typer.Option(metavar="P", envvar="TOKENWEIR_KEY_PREFIX", help="The workers' key_prefix.")]

_TIMEOUTS = {"socket_timeout": 3, "socket_connect_timeout": 3}
_BAD_URL = "--redis is not a valid URL; write redis://[USER:PASSWORD@]HOST:PORT[/DB], percent-encoding the password"


@contextmanager
def opened(url: str | None, path: Path | None, key_prefix: str) -> Iterator[SyncRateLimiterBackend]:
    """Failures inside the block become `ConnectionError`s with no secrets in them."""
    if path is not None:
        if not path.is_file():
            raise ValueError(f"there is no quota file at {path}")
        try:
            with closing(SyncSqliteBackendBuilder(path, key_prefix=key_prefix)) as backend:
                yield backend
        except sqlite3.Error as error:
            raise ConnectionError(f"cannot use {path}: {error}") from None
    elif url is not None:
        redis = _extras.require("redis", "redis")
        try:
            with closing(_connect(redis, url)) as client:
                yield SyncRedisBackendBuilder(client, key_prefix=key_prefix)
        except (redis.RedisError, redis.exceptions.RedisClusterException) as error:
            raise ConnectionError(f"cannot use Redis: {_without_secrets(str(error), url)}") from None
    else:
        raise ValueError("give --redis URL or --sqlite PATH")


def _connect(redis: Any, url: str) -> Any:
    try:
        parts = urlsplit(url)
        if "@" in parts.path + parts.query + parts.fragment and parts.scheme != "unix":
            raise ValueError  # An unescaped password would be taken for the host, and printed as one.
        if parts.scheme.endswith("+sentinel"):
            service, _, db = parts.path.strip("/").partition("/")
            hosts = (host.rpartition(":") for host in parts.netloc.rpartition("@")[2].split(","))
            options = _TIMEOUTS | {"ssl": parts.scheme.startswith("rediss")}
            sentinel = redis.Sentinel([(host, int(port)) for host, _, port in hosts], sentinel_kwargs=options)
            login = {
                "username": unquote(parts.username or "") or None,
                "password": unquote(parts.password or "") or None,
            }
            return sentinel.master_for(service, db=int(db or 0), **login, **options)
        client = redis.from_url(url, **_TIMEOUTS)
    except (ValueError, TypeError):
        raise ValueError(_BAD_URL) from None
    try:
        client.execute_command("CLUSTER", "SLOTS")
    except redis.ResponseError:
        return client
    client.close()
    return redis.RedisCluster.from_url(url, **_TIMEOUTS)


def _without_secrets(text: str, url: str) -> str:
    parts = urlsplit(url)
    query = parse_qs(parts.query)
    for secret in filter(
        None, (parts.password, parts.username, *query.get("password", ()), *query.get("username", ()))
    ):
        text = re.sub(rf"(?<!\w)({re.escape(secret)}|{re.escape(unquote(secret))})(?!\w)", "***", text)
    return text
