"""How much personal data the scan finds, and how often it is wrong."""

import csv
import random
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib import metadata

from faker import Faker

from benchmarks.report import at_least, progress, table
from otel_koji.enrich.pii import Detector

TEXTS, QUICK_TEXTS = 20_000, 1_000
RECALL, PRECISION = 0.85, 0.97

Sample = tuple[str, list[tuple[int, int, str]]]  # a text, and the places of its personal data
Values = Mapping[str, Callable[[], str]]

# The placeholders of Presidio's templates, which are Faker's names too.
KINDS = {
    "email": "email",
    "phone_number": "phone",
    "credit_card_number": "card",
    "iban": "iban",
    "ssn": "ssn",
    "ip_address": "ip_address",
}
LOCALES = (
    "en_US en_GB en_AU en_CA en_IN en_NZ de_DE de_CH de_AT fr_FR fr_CH es_ES es_MX it_IT nl_NL"
    " nl_BE pt_BR pt_PT pl_PL sv_SE da_DK fi_FI cs_CZ tr_TR ru_RU uk_UA ja_JP ko_KR zh_CN id_ID"
)
# Elsewhere Faker makes up IBANs of a length, or for a country, that does not exist.
_IBAN_LOCALES = "en_GB de_DE de_CH de_AT fr_FR es_ES it_IT nl_NL nl_BE pt_PT pl_PL da_DK fi_FI"
# Half say what the value is, and half leave it to its form.
_FRAMES = (
    *('{"LABEL": "VALUE"}', "LABEL: VALUE", "My LABEL is VALUE.", "LABEL=VALUE&page=2"),
    *("VALUE", "{{name}}, {{city}}, VALUE", "We have VALUE on file.", "| {{name}} | VALUE |"),
)
_LABELS = {
    "email": ("email", "e-mail"),
    "phone_number": ("phone", "mobile", "phone number", "tel"),
    "credit_card_number": ("card", "card number"),
    "iban": ("IBAN", "account"),
    "ssn": ("SSN", "social security number"),
    "ip_address": ("ip", "address"),
}
# What pipelines are full of. Each # is a digit.
_LOOKALIKES = (
    *("order ###-#######-#######", "INV-20##-######", "PO ##########", "ref. ####-####-##"),
    *("created_at=17########", "17###########", "##.######, -##.######", "+#.########"),
    *("version #.##.#.###", "pkg==#.#.#.#", "### ### ###,## EUR", "$#,###,###.##", "0#/1#/20##"),
    *("0#.0#.20## 1#:3#", "0#-1#-20##", "ZIP 0####-####", "9400 #### #### #### #### ##"),
    *("[#### #### ####]", "0.################", "account ############", "sku 0###-####-##"),
    *("pp. ###-###, (19##) ##-###", "row 0## ### ### ## #", "ticket #0########", "icon#@2x.png"),
    *("{{uuid4}}", "{{sha1}}", "{{iso8601}}", "{{isbn10}}", "{{isbn13}}", "{{ean13}}"),
    *("{{user_agent}}", "{{mac_address}}", "{{address}}", "{{license_plate}}", "{{url}}"),
)


def run(quick: bool) -> Iterator[str]:
    progress("PII found")
    count = QUICK_TEXTS if quick else TEXTS
    yield (
        f"{count:,} texts in each set. A value counts as found when all of it is masked, "
        "under its own category."
    )
    yield f"Faker's values from {len(LOCALES.split())} locales; half the texts are look-alikes."
    yield score(from_faker(count, seed=1))
    try:
        samples = from_presidio(count, half=0)
    except metadata.PackageNotFoundError:
        yield "For Presidio's set too: `pip install --no-deps presidio-evaluator==0.3.2`."
    else:
        yield "The held-out half of Presidio's templates and of its Fake Name Generator people."
        yield score(samples)


def score(samples: Sequence[Sample]) -> str:
    detector = Detector()
    present, found, flagged, right = Counter(), Counter(), Counter(), Counter()
    for text, values in samples:
        findings = [finding for finding in detector.find(text) if finding[2] in KINDS.values()]
        for start, end, kind in values:
            present[kind] += 1
            found[kind] += any(a <= start and end <= b and k == kind for a, b, k in findings)
        for start, end, kind in findings:
            flagged[kind] += 1
            right[kind] += any(a < end and start < b and k == kind for a, b, k in values)
    rows = [
        [kind, present[kind], found[kind] / present[kind], right[kind] / (flagged[kind] or 1)]
        for kind in KINDS.values()
        if present[kind]
    ]
    recall = at_least(found.total() / present.total(), RECALL)
    precision = at_least(right.total() / flagged.total(), PRECISION)
    return table(
        ["", "Values", "Recall", "Precision"], [*rows, ["All", present.total(), recall, precision]]
    )


def from_faker(count: int, seed: int) -> list[Sample]:
    chance = random.Random(seed)
    Faker.seed(seed)
    fakers, samples = [Faker(locale) for locale in LOCALES.split()], []
    banks = [Faker(locale) for locale in _IBAN_LOCALES.split()]
    for _ in range(count // 2):
        faker, name = chance.choice(fakers), chance.choice(list(KINDS))
        frame = chance.choice(_FRAMES).replace("LABEL", chance.choice(_LABELS[name]))
        values = _beyond_faker(fakers[0], chance) | {"iban": chance.choice(banks).iban}
        samples.append(_filled(frame.replace("VALUE", "{{" + name + "}}"), faker, values))
        lookalike = faker.numerify(chance.choice(_LOOKALIKES).replace("@", "AT")).replace("AT", "@")
        samples.append(_filled(chance.choice(_FRAMES[4:]).replace("VALUE", lookalike), faker, {}))
    return samples


def from_presidio(count: int, half: int) -> list[Sample]:
    """Every other template and person. Only half 1 was read while the rules were written."""
    folder = metadata.distribution("presidio-evaluator").locate_file(
        "presidio_evaluator/data_generator/raw_data"
    )
    templates = (folder / "templates.txt").read_text().splitlines()[half::2]
    with (folder / "FakeNameGenerator.com_3000.csv").open(encoding="utf-8-sig") as file:
        people = list(csv.DictReader(file))[half::2]
    chance, faker = random.Random(half), Faker()
    Faker.seed(half)
    # Its card numbers went through a spreadsheet, as 4.53E+15, so those are Faker's.
    columns = {"email": "EmailAddress", "phone_number": "TelephoneNumber"}
    values = _beyond_faker(faker, chance) | {
        name: lambda column=column: chance.choice(people)[column]
        for name, column in columns.items()
    }
    return [
        _filled(chance.choice(templates).replace("\\n", "\n"), faker, values) for _ in range(count)
    ]


def _beyond_faker(american: Faker, chance: random.Random) -> dict[str, Callable[[], str]]:
    return {"ssn": american.ssn, "ip_address": chance.choice((american.ipv4, american.ipv6))}


def _filled(template: str, faker: Faker, values: Values) -> Sample:
    text, places = "", []
    for index, part in enumerate(re.split(r"\{\{(\w+)\}\}", template)):
        value = str((values.get(part) or getattr(faker, part, faker.name))()) if index % 2 else part
        if index % 2 and part in KINDS:
            value = value.strip()
            places.append((len(text), len(text) + len(value), KINDS[part]))
        text += value
    return text, places
