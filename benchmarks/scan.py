"""How fast the PII scan reads text in each script, as it is and as escaped JSON."""

import base64
import json
import random
import time
import unicodedata
from collections.abc import Callable, Iterator

from faker import Faker

from benchmarks.report import Cell, progress, table
from otel_koji.enrich.pii import Detector

TEXTS, QUICK_TEXTS = 100, 5
_SENTENCES = 40
_LOCALES = {
    "English": "en_US",
    "Polish": "pl_PL",
    "Russian": "ru_RU",
    "Arabic": "ar_AA",
    "Bengali": "bn_BD",
    "Thai": "th_TH",
    "Chinese": "zh_CN",
    "Japanese": "ja_JP",
    "Vietnamese": "vi_VN",
}
_FORMS: dict[str, Callable[[str], str]] = {
    "As it is": str,
    "With an address": lambda text: f"{text} ann@example.com",
    "Escaped JSON": json.dumps,
    "Escaped twice": lambda text: json.dumps(json.dumps(text)),
    "Escaped, with an address": lambda text: json.dumps(f"{text} ann@example.com"),
}


def run(quick: bool) -> Iterator[str]:
    progress("the PII scan")
    detector, rows = Detector(), []
    for name, texts in samples(QUICK_TEXTS if quick else TEXTS).items():
        row: list[Cell] = [name]
        for form in _FORMS.values():
            written = set(map(form, texts))
            size = sum(len(text.encode()) for text in written)
            row.append(min(_seconds(detector, written) for _ in range(3)) / size * 1e9)
        rows.append(row)
    yield "CPU nanoseconds a byte, for text that was not seen before; the best of three rounds."
    yield table(["Text", *_FORMS], rows)


def _seconds(detector: Detector, texts: set[str]) -> float:
    began = time.process_time()
    detector.scan(texts, tenant=None)
    return time.process_time() - began


def samples(count: int) -> dict[str, list[str]]:
    """Faker's words with a figure after every other sentence, and three kinds of data."""
    chance = random.Random(0)
    Faker.seed(0)

    def figure() -> str:
        return f" {chance.uniform(1, 99999):.2f} " if chance.random() < 0.5 else " "

    def texts(piece: Callable[[], str]) -> list[str]:
        return ["".join(piece() for _ in range(_SENTENCES)) for _ in range(count)]

    found = {}
    for name, locale in _LOCALES.items():
        faker = Faker(locale)
        found[name] = texts(lambda faker=faker: faker.sentence(12) + figure())
    return found | {
        "Vietnamese, accents apart": [unicodedata.normalize("NFD", t) for t in found["Vietnamese"]],
        "Table of figures": texts(lambda: "|".join(figure() for _ in range(12)) + "\n"),
        "Log lines": texts(lambda: f"{faker.iso8601()} GET /a/{faker.uuid4()} 200{figure()}\n"),
        "Base64": texts(lambda: base64.b64encode(chance.randbytes(300)).decode()),
    }
