"""openai, for OpenAI, Azure and compatible gateways: hooked through `http_client`."""

import inspect
from typing import Any

from tokenweir.wrappers import http_client
from tokenweir.wrappers.meter import Meter

SDK = "openai-python"


def meter_of(client: Any) -> Meter | None:
    return http_client.meter_of(client._client)


def hook(client: Any, meter: Meter) -> Any:
    if not inspect.iscoroutinefunction(client._client.send):
        meter.require_blocking()
    is_azure = any("Azure" in kind.__name__ for kind in type(client).__mro__)
    return client.copy(http_client=http_client.metered(client._client, meter, "azure" if is_azure else "openai"))
