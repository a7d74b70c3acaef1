"""A pydantic-ai agent on a wrapped client. It needs pydantic-ai and OPENAI_API_KEY."""

import asyncio

from openai import AsyncOpenAI
from pydantic_ai import Agent
from pydantic_ai.models.openai import OpenAIChatModel
from pydantic_ai.providers.openai import OpenAIProvider

from tokenweir import RateLimiter, Telemetry, context, wrap


async def main():
    async with Telemetry() as telemetry, RateLimiter(telemetry=telemetry) as limiter:
        client = wrap(AsyncOpenAI(), limiter, agent_id="support")
        agent = Agent(OpenAIChatModel("gpt-4o", provider=OpenAIProvider(openai_client=client)))
        with context(customer_id="acme", run_id="ticket-8842"):
            result = await agent.run("Say hello.")
    print(result.output)
    print("events delivered:", telemetry.stats()["delivered"])


asyncio.run(main())
