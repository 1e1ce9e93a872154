"""The rules for phone numbers. A less distinctive form needs a clearer label beside it."""

import re

from otel_koji.enrich.pii.rule import (
    NUMBER_END,
    NUMBER_START,
    PUNCTUATION,
    Extent,
    Match,
    Rule,
    before,
    digits_of,
    labelled,
    words,
)

_EXTENSION = r"(?P<extension>(?: ?(?i:x|ext\.?) ?\d{1,6})?)"
_END = _EXTENSION + NUMBER_END
_INTERNATIONAL = r"(?:\(\+|\+ ?)[1-9](?:(?:[ .()/-]{1,2}| [/-] )?\d){7,14}"
_NORTH_AMERICAN = (
    r"(?:(?:00)?1[ .-]?)?\([2-9]\d\d\)[ -]?\d{3}[ .-]?\d{4}"
    r"|(?:(?:00)?1[ -])?[2-9]\d\d[ -]\d{3}[ -]\d{4}|(?:1\.)?[2-9]\d\d\.\d{3}\.\d{4}"
)
_WITH_A_TRUNK_PREFIX = (
    r"\(?0[1-9]\d{1,3}\)? \d{3,4} ?\d{3,4}|0[1-9](?: \d\d){4}|0[1-9](?:\.\d\d){4}"
)
_NATIONAL = (
    r"(?:0[1-9]\d{0,4}(?:[ ./-]| [/-] )|00 ?[1-9]\d{0,2}[ .-](?:\(0\) ?)?(?:\d[ .-])?"
    r"|(?:8 ?)?\((?:0\d{1,4}|[1-9]\d\d?)\)[ -]?(?:\d )?)"
    r"(?:\d{5,9}|\d{2,5}(?:[ .-]\d{2,6}){1,4})|8[ -][3489]\d\d[ -]\d{3}[ -]\d\d[ -]\d\d"
)
_ANY = r"(?:\(?\+ ?|\()?\d(?:(?:[ ./-]|\)[ .-]?|[ -]?\(| - )?\d){6,14}|\d\d \d\d \d\d"

_NOUNS = (
    "(?:tele|cell|mobile|home|work)?phones? tel mobile? cell fax telefax whatsapp msisdn landline"
    " hotline helpline gsm telephone t[e\xe9\xc9]l[e\xe9\xc9]?(?:f[o\xf3]n[oe]?|phone|foon)?"
    " telefonnummer telefoonnummer rufnummer handy mobil mobiel m[o\xf3]vil celular cellulare"
    " portable tlf tfn puhelin [\u0422\u0442]\u0435\u043b(?:\u0435\u0444\u043e\u043d)?"
    " \u7535\u8bdd(?:\u53f7\u7801)? \u96fb\u8a71(?:\u756a\u53f7)? \u624b\u673a\u53f7?"
    r" (?:contact|callback|my|his|her|direct|home|work|office)[\x20_]?(?:number|line)"
)
_NOUN_FILLERS = "at on to me us home work office new changed has are est es ist lautet nummer"
_VERBS = words("call(?:s|ed|ing)? ring dial(?:l?ed)? text(?:s|ed)? sms reach(?:ed|able)? contact")
_VERB_FILLERS = words(
    "me us him her them you back at on to from via my our the this number now today directly"
    " anytime office support"
)
_KINDS_OF_LINE = words("fax office mobile cell home work desk")

_NUMBER = re.compile(rf"{NUMBER_START}(?P<number>{_ANY}){_EXTENSION}$", re.ASCII)
_LONGEST = 60

_DATE = re.compile(
    r"(?:(?:19|20)\d\d([./-])[01]?\d\1[0-3]?\d|[0-3]?\d([ ./-])[0-3]?\d\2(?:19|20)\d\d)(?![./-]?\d)"
    r"|[0-3]\d([./-])[0-3]\d\3\d\d |(?:19|20)\d\d ?[/-] ?(?:19|20)\d\d$"
    r"|[012]?\d\.[0-5]\d ?- ?[012]?\d\.[0-5]\d$"
)
_FIGURE = re.compile(r"[+-]?\d+\.\d+|\d{1,3}(?:\.\d{1,3}){3}")  # a decimal, or an IP address
_OTHER_FORM = re.compile(r"\d{5}-\d{4}|\d{3}[ -]\d\d[ -]\d{4}|\d\d-\d\d-\d\d \d+")  # ZIP, SSN, bank
_OTHER_LABEL = re.compile(
    "(?<![A-Za-z])"
    + labelled(
        "order invoice inv po ref(?:erence)? id isbn issn sku part serial tracking account acct"
        " ticket case policy batch lot item code version build model ndc ein vat routing"
    )
    + "$"
)
_IN_THREES = re.compile(r"\d{3} \d{3} \d{3}[ ,]\d")
_GOES_ON = re.compile(r"[ :/,]\d|-[A-Fa-f]{2}\b")  # as a table's row or a MAC address does


def _international(match: Match) -> Extent:
    value = match["number"]
    is_sum = value.startswith("+ ") and re.search(r"[\d)] ?$", before(match, match.start(), 2))
    is_amount = re.fullmatch(
        r"\+ ?\d{1,3}(?:([ .])\d{3})(?:\1000)+|\+ (?:\d+|.*[./].*)|.*\d \.\d.*", value
    )
    is_figure = re.fullmatch(r"\(?\+ ?\d+\.\d+(?:[ )-]+\d+\.\d+)*", value)
    is_other = is_sum or is_amount or is_figure or _DATE.match(value.lstrip("(+ "))
    return None if is_other else _whole(match)


def _with_a_trunk_prefix(match: Match) -> Extent:
    """Accept it, unless it is part of a longer number in groups of four or three digits."""
    if re.match(r"\d{4} \d{4} ", match[0]):
        in_a_longer_one = re.search(r"\b\w\w\d\d $", before(match, match.start(), 6))
    else:
        in_a_longer_one = _IN_THREES.match(match.string, match.start())
    return None if in_a_longer_one else match.span()


def _national(match: Match) -> Extent:
    value, lead = match["number"], before(match, match.start())
    fewest, most = (11, 16) if value.startswith("00") else (9, 12)
    if (
        not fewest <= len(digits_of(value)) <= most
        or _is_something_else(value)
        or _OTHER_FORM.fullmatch(value)
        or _IN_THREES.match(value)
        or re.search(r"\d[ :/,]$|(?:[A-Z]|\b[0-9a-f]{2})-$|[#/]$", lead)
        or _GOES_ON.match(match.string, match.end())
        or _OTHER_LABEL.search(lead)
    ):
        return None
    return match.span()


def _after_a_noun(match: Match) -> Extent:
    value, start = match["number"], match.start()
    # A label may be inside a word only as in `homePhone`. The `tel` of `hotel` is not one.
    if re.search("[A-Za-z]$", before(match, start, 1)) and not re.match("[A-Z][a-z]", match[0]):
        return None
    is_whois = re.fullmatch(r"\+\d{1,3}\.\d{8,}|0[1-9]\d{0,3}\.\d{6,}", value)
    return _whole(match) if is_whois or not _is_something_else(value) else None


def _by_other_words(match: Match) -> Extent:
    value = match["number"]
    is_time = re.fullmatch(r"1[5-9]\d{8}(?:\d{3})?|20\d{6}", value)  # `called at 1776420000`
    is_count = re.fullmatch(r"[1-9]\d{0,2}(?:[ .]\d{3})*[ .]000|[1-9]\d*0000", value)
    return None if is_time or is_count or _is_something_else(value) else _whole(match)


def _before_its_kind(match: Match) -> Extent:
    end = match.start() + 1
    number = _NUMBER.search(match.string, max(end - _LONGEST, 0), end)
    return number and _by_other_words(number)


def _is_something_else(value: str) -> bool:
    return bool(_DATE.match(value) or _FIGURE.fullmatch(value))


def _whole(match: Match) -> Extent:
    """Return the extent from the number to the end of its extension, with brackets paired."""
    start, value = match.start("number"), match["number"]
    if ")" not in value:
        start += value.startswith("(")
    elif "(" not in value and match.string[start - 1 : start] == "(":
        start -= 1
    return start, match.end("extension")


RULES = (
    Rule("phone", rf"(?<![\w+])(?P<number>{_INTERNATIONAL}){_END}", _international),
    Rule("phone", rf"{NUMBER_START}(?:{_NORTH_AMERICAN}){_END}"),
    Rule("phone", rf"{NUMBER_START}(?:{_WITH_A_TRUNK_PREFIX}){_END}", _with_a_trunk_prefix),
    Rule("phone", rf"{NUMBER_START}(?P<number>{_NATIONAL}){_END}", _national),
    Rule("phone", rf"{labelled(_NOUNS, _NOUN_FILLERS)}(?P<number>{_ANY}){_END}", _after_a_noun),
    Rule(
        "phone",
        rf"(?<!\w)(?<!tool )(?<!API )(?:{_VERBS}(?: {_VERB_FILLERS}){{0,4}}:? |{_KINDS_OF_LINE}"
        rf":{PUNCTUATION}{{1,3}})(?P<number>{_ANY}){_END}",
        _by_other_words,
    ),
    # A number before its label, as in `555 0100 (fax)`. The pattern matches from the last digit,
    # because digits that may start anywhere would give the prefilter too many states.
    Rule("phone", rf"\d(?: ?[(-] ?| ){_KINDS_OF_LINE}(?! ?[A-Za-z0-9:])(?!\w)", _before_its_kind),
)
