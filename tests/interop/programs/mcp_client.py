"""The Python MCP SDK's client. Calls `whoami` once for each line on its standard input."""

import asyncio
import sys

from mcp import Client
from mcp.client.oauth import BrowserAuth


async def ask_to_open(url: str) -> None:
    print("open", url, flush=True)


async def main(server_url: str) -> None:
    async with Client(server_url, auth=BrowserAuth("Python SDK", open_url=ask_to_open)) as client:
        while label := (await asyncio.to_thread(sys.stdin.readline)).strip():
            result = await client.call_tool("whoami", {})
            print(f"{label}: {result.content[0].text}", flush=True)


asyncio.run(main(sys.argv[1]))
