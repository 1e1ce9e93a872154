"""The arguments that several tools share, with the descriptions that a model reads."""

from typing import Annotated, Any

from pydantic import Field

from otel_koji.formats import Row
from otel_koji_collector.mcp.api import Api

Agent = Annotated[str | None, Field(description="Only this agent (service); default: all")]
Since = Annotated[str | None, Field(description="An ISO 8601 time, or an age such as 2h or 7d")]
Until = Annotated[str | None, Field(description="Likewise; default: now")]
Cursor = Annotated[str | None, Field(description="The next_cursor of the last answer")]
RunId = Annotated[str, Field(min_length=1, max_length=200, description="A trc_, run or trace id")]
Quotes = Annotated[bool, Field(description="Also quote the prompt where a cached prefix changes")]


class Tools:
    """A group of tools. Each public method is one, and its docstring is what the model reads."""

    def __init__(self, api: Api) -> None:
        self._api = api

    async def _get(self, path: str, **query: Any) -> Row:
        given = {name: str(value) for name, value in query.items() if value not in (None, "")}
        answer: Row = await self._api.get(path, given)
        return answer
