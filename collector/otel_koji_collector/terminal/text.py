"""Make users' text safe to print on a terminal."""

import re

# Control characters, line separators, and the marks that reverse the direction of text.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """Escape the characters that a terminal would act on, so that the text stays on one line."""
    return _UNSAFE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)
