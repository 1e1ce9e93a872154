"""A user's pattern finds what its author meant, or is refused with the cause."""

import json
import unicodedata

import pytest

from otel_koji.enrich.pii import Detector
from otel_koji.errors import BadInput
from otel_koji.settings import Settings


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("p.toml", r'staff = "\bE-[0-9]{4}\b"', r"that \\b means in double quotes"),
        ("p.json", r'{"staff": "\bE-[0-9]{4}\b"}', r"that \\b means in double quotes"),
        ("p.toml", r'staff = "E-\d{4}"', "write each backslash twice"),
        ("p.json", r'{"staff": "E-\d{4}"}', "write each backslash twice"),
        ("p.toml", "staff = ''", "'staff' is empty"),
        ("p.toml", "staff = ' '", "'staff' is empty"),
        ("p.toml", r"staff = '(?=E-\d)'", "takes in no character"),
        ("p.toml", "staff = ['a', 'b']", "must be text"),
        ("p.json", '{"staff": "E-1", "staff": "F-1"}', "'staff' is given twice"),
    ],
)
def test_a_pattern_that_would_find_nothing_is_refused(tmp_path, name, text, cause):
    (path := tmp_path / name).write_text(text)
    with pytest.raises(BadInput, match=f"{name}: .*{cause}"):
        Settings.load(pii_patterns=path)


@pytest.mark.parametrize("pattern_form", ["NFC", "NFD"])
@pytest.mark.parametrize("text_form", ["NFC", "NFD"])
@pytest.mark.parametrize("name", ["José Müller", "ガンダム", "김민준"])
def test_accents_match_however_the_pattern_and_the_text_spell_them(pattern_form, text_form, name):
    detector = Detector({"name": unicodedata.normalize(pattern_form, name)})
    text, masked = (
        unicodedata.normalize(text_form, f"é\n{middle} à") for middle in (name, "[REDACTED:name]")
    )
    assert detector.redact(text) == masked
    assert json.loads(detector.redact(json.dumps(text))) == masked


@pytest.mark.parametrize("pattern", ["E\xa0\\d+", "E \\d+", "E\\\xa0\\d+", "E[ \xa0]\\d+"])
@pytest.mark.parametrize("space", [" ", "\xa0", "\u202f"])
def test_a_no_break_space_matches_as_a_space_does(pattern, space):
    assert Detector({"staff": pattern}).redact(f"(E{space}12)") == "([REDACTED:staff])"


@pytest.mark.parametrize("pattern", [r"E\xa0\d+", r"E[\xa0-\xff]\d+", "E[\xa0-\xff]\\d+"])
def test_a_pattern_can_still_ask_for_the_no_break_space_itself(pattern):
    assert Detector({"staff": pattern}).redact("E\xa012 E 12") == "[REDACTED:staff] E 12"


@pytest.mark.parametrize(
    "pattern", [r"(?<=staff )\w+", r"(\w)\1\d++", r"(?x) (?P<a>E)? (?(a)E|F) \d+  # a comment"]
)
def test_a_pattern_that_only_python_can_read_works(pattern):
    assert Detector({"staff": pattern}).redact("staff EE12.") == "staff [REDACTED:staff]."


@pytest.mark.parametrize(
    ("pattern", "masked"),
    [(" E-1\n", "{}, {} "), ("E-1\xa0", "{}, {} "), (" ?E-1", "{},{} "), (r"E-1\ ", "E-1, {}")],
)
def test_stray_blanks_around_a_pattern_are_not_part_of_it(pattern, masked):
    assert Detector({"x": pattern}).redact("E-1, E-1 ") == masked.replace("{}", "[REDACTED:x]")
