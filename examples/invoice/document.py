"""From a file's bytes to Markdown, and from Markdown to tagged chunks."""

import codecs
import re
from dataclasses import dataclass

from examples.invoice.errors import Failure

_CATEGORIES = {
    "line_items": re.compile(r"^\|", re.MULTILINE),
    "totals": re.compile(r"^[#* ]*(sub)?total\b", re.MULTILINE | re.IGNORECASE),
    "header": re.compile(r"^[#* ]*invoice\b", re.MULTILINE | re.IGNORECASE),
}


@dataclass(frozen=True)
class Chunk:
    index: int
    section: int  # how many headings have come so far
    category: str
    text: str


def decode(data: bytes) -> str:
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        text = None
    if text is None or "\0" in text or text.startswith("%PDF"):
        raise Failure(415, "the document is not text or Markdown in UTF-8 or UTF-16")
    return text.replace("\r\n", "\n")


def to_markdown(text: str) -> str:
    """Lines in capitals become headings, and aligned columns become tables."""
    return "\n\n".join(map(_markdown_block, _blocks(text)))


def _markdown_block(block: str) -> str:
    if "\n" not in block and block.isupper() and block.replace(" ", "").isalpha():
        return f"# {block.capitalize()}"
    rows = [re.split(r"\s{2,}", line.strip()) for line in block.splitlines()]
    if block.startswith("|") or len(rows) < 2 or min(map(len, rows)) < 3:
        return block
    rows.insert(1, ["---"] * len(rows[0]))
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def split(markdown: str) -> list[Chunk]:
    chunks, section = [], 0
    for index, block in enumerate(_blocks(markdown)):
        section += block.startswith("# ")
        found = (name for name, pattern in _CATEGORIES.items() if pattern.search(block))
        chunks.append(Chunk(index, section, next(found, "other"), block))
    return chunks


def _blocks(text: str) -> list[str]:
    return [block.strip() for block in re.split(r"\n[ \t]*\n|\f", text) if block.strip()]
