"""Made-up text of a given size, so that a sample's prompts are as long as their token counts."""

from random import Random

CHARACTERS_A_TOKEN = 4
_SUBJECTS = ("The order", "Each invoice", "A return", "The warehouse", "This plan", "The report")
_VERBS = ("lists", "depends on", "is checked against", "must include", "replaces", "refers to")
_OBJECTS = (
    *("the delivery address", "the price on the day", "the stock in each store", "its tax rate"),
    *("the signed contract", "last month's figures", "the size and the colour", "the due date"),
)
_ENDINGS = ("in most regions", "before it is sent", "unless a manager agrees", "on request")


def filler(chance: Random, tokens: float) -> str:
    count = int(tokens * CHARACTERS_A_TOKEN) // 60 + 1
    columns = (chance.choices(words, k=count) for words in (_SUBJECTS, _VERBS, _OBJECTS, _ENDINGS))
    text = " ".join(f"{' '.join(words)}." for words in zip(*columns, strict=True))
    return text[: max(int(tokens * CHARACTERS_A_TOKEN), 0)]
