"""Notice when the files hold only some pages of a reply from Langfuse's or Phoenix's API."""

from typing import Any

KEYS = ("meta", "next_cursor")
_ADVICE = "so calls and cost may be missing; fetch every page, and give them together"


class Page(str):
    """Stands for a page of a reply among a reader's reports, and is no problem by itself."""

    number: int | None = None
    total = 0
    is_last = False


def page_of(fields: dict[str, Any]) -> Page | None:
    """Return the page that a reply with these members is, or None if it is not paged."""
    page, meta = Page("a page of a reply"), fields.get("meta")
    if "next_cursor" in fields:  # Phoenix
        page.is_last = not fields["next_cursor"]
    elif not isinstance(meta, dict):
        return None
    elif type(meta.get("page")) is int and type(meta.get("totalPages")) is int:  # Langfuse v1
        page.number, page.total = meta["page"], meta["totalPages"]
    else:  # Langfuse v2 leaves out the last page's cursor
        page.is_last = not meta.get("cursor")
    return page


def missing_from(pages: list[Page]) -> str | None:
    """Return a note if pages are known to be missing. Cursors show only a missing last page."""
    total = max((page.total for page in pages), default=0)
    given = len({page.number for page in pages if page.number and 0 < page.number <= total})
    if given < total:
        return f"the files hold {given:,} of the {total:,} pages of an API's reply, {_ADVICE}"
    by_cursor = [page for page in pages if page.number is None]
    if by_cursor and not any(page.is_last for page in by_cursor):
        return f"the files hold a page of an API's reply that has a next page, {_ADVICE}"
    return None
