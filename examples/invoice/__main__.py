"""`python -m examples.invoice`."""

import argparse
import asyncio
import sys

from examples.invoice.service import serving
from examples.listening import stop_request


async def serve(port: int) -> None:
    stopping = stop_request()
    async with serving(port) as url:
        print(f"listening on {url}", file=sys.stderr, flush=True)
        await stopping.wait()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="The invoice extraction service.")
    parser.add_argument("--port", type=int, default=8080)
    asyncio.run(serve(parser.parse_args().port))
