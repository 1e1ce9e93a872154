"""The built-in categories: a pattern for each form, and a check of what it matched."""

import ipaddress
import re

from otel_koji.enrich.pii import phones
from otel_koji.enrich.pii.rule import (
    NUMBER_END,
    NUMBER_START,
    Extent,
    Match,
    Rule,
    before,
    digits_of,
    labelled,
    value_of,
)

_LOCAL_PART_BACKWARDS = re.compile(r"[\w.+%-]+")
_LONGEST_LOCAL_PART = 256
# What follows the @ in `icon@2x.png` or `package@1.2.3`. No top-level domain has these names.
_NOT_A_DOMAIN = re.compile(
    r"(?i).*\.(?:png|jpe?g|gif|svg|webp|avif|ico|css|js|json|html|pdf|txt)|v?\d+\.\d+\.\d.*"
)
_URL_USER = r"://[^\s:/@{\"]{0,128}:"
_IN_A_URLS_PASSWORD = re.compile(_URL_USER + r"[^\s/{\"]*$")


def _email(match: Match) -> Extent:
    lead = before(match, match.start(), _LONGEST_LOCAL_PART)
    local = _LOCAL_PART_BACKWARDS.match(lead[::-1])
    if not local or local[0] == "tig" or _NOT_A_DOMAIN.fullmatch(match["domain"]):
        return None  # `tig` is git@, backwards: that address is nobody's own
    if match[0][0] == "@" and (url := _IN_A_URLS_PASSWORD.search(lead)):
        password = url[0].split(":", 2)[2]
        if not _AFTER_A_PORT.match(password):
            return None
    return match.start() - local.end(), match.end()


_CARD_NUMBER = re.compile(
    r"4(?:\d{12}|\d{15}|\d{18})|(?:5[1-5]|2[2-7]|35)\d{14}|3[47]\d{13}|3[0689]\d{12}"
    r"|6(?:011|4[4-9]\d|[25]\d\d)\d{12,15}"
    r"|(?:2131|1800)\d{11}"  # JCB's older numbers
    r"|(?:5018|5020|5038|5893|6304|6390|6759|676[1-3]|0604)\d{8,15}|5[6-8](?:\d{10}|\d{14})"
)
_CARD_FORMS = (
    r"\d{4}(?P<a>[ -])\d{4}(?P=a)\d{4}(?:(?P=a)\d{3,4}){0,2}|\d{4}(?P<b>[ -])\d{6}(?P=b)\d{4,5}"
)


def _card(match: Match) -> Extent:
    """Accept a number that passes Luhn's check, and has a label or a known issuer's prefix.

    Its last groups may be a security code or a year, so it is also tried without them.
    """
    start, value = match.start("value"), match["value"]
    while len(digits := digits_of(value)) >= 12:
        doubled = sum(sum(divmod(int(digit) * 2, 10)) for digit in digits[-2::-2])
        passes_luhn = (doubled + sum(map(int, digits[::-2]))) % 10 == 0
        is_labelled = start > match.start() and re.fullmatch(r"[2-9]\d{11,18}", digits)
        if passes_luhn and (is_labelled or _CARD_NUMBER.fullmatch(digits)):
            return start, start + len(value)
        value = value.rpartition(" ")[0] if len(digits) > 16 else ""
    return None


# Countries in the IBAN registry, by the length of their numbers.
_IBAN_LENGTHS = {
    country: length
    for length, countries in {
        15: "NO",
        16: "BE",
        18: "DK FI FK FO GL NL SD",
        19: "MK SI",
        20: "AT BA EE KZ LT LU MN XK",
        21: "CH HR LI LV",
        22: "BG BH CR DE GB GE IE ME RS VA",
        23: "AE GI IL IQ OM SO TL",
        24: "AD CZ ES MD PK RO SA SE SK TN VG",
        25: "LY PT ST",
        26: "IS TR",
        27: "BI DJ FR GR IT MC MR SM",
        28: "AL AZ BY CY DO GT HN HU LB NI PL SV",
        29: "BR EG PS QA UA",
        30: "JO KW MU YE",
        31: "MT SC",
        32: "LC",
        33: "RU",
    }.items()
    for country in countries.split()
}


_COUNTRIES = "|".join(_IBAN_LENGTHS)


def _iban(match: Match) -> Extent:
    """The pattern may run on into the next word, so cut the match to its country's length."""
    length = _IBAN_LENGTHS[match[0][:2].upper()]
    places = [index for index, character in enumerate(match[0]) if character not in " -"]
    if length > len(places):
        return None
    end = match.start() + places[length - 1] + 1
    value = match.string[match.start() : end]
    compact = value.replace(" ", "").replace("-", "")
    is_hex = re.fullmatch(r"(?i)[a-f]{2}\d+[a-f][\da-f]*", compact)
    runs_on = re.match(r"[A-Za-z0-9]|-\d", match.string[end : end + 2])
    if is_hex or (runs_on and (value.islower() or "-" in value or runs_on[0].isdigit())):
        return None
    number = "".join(str(int(character, 36)) for character in compact[4:] + compact[:4])
    return (match.start(), end) if int(number) % 97 == 1 else None


_VERSION_LABEL = re.compile(
    labelled(
        r"versions? \bver \br?v release build firmware revision section chapter clause \boid \xa7"
        " (?:upgrad|updat|bump)(?:e|ed|ing)?\\x20(?:from|to)",
        "to from",
    )
    + r"$|\w[=~<>]=$|(?<![/\w])[A-Z][A-Za-z]+/$"  # numpy==1.2.3.4, Chrome/120.0.0.0
)


def _ipv4(match: Match) -> Extent:
    lead = before(match, match.start())
    is_a_packages = re.search("[A-Za-z]-$", lead) and re.match(r"\d\.\d\d?\.\d\d?\.", match[0])
    is_mask = match[0].startswith("255.")
    return None if is_a_packages or is_mask or _VERSION_LABEL.search(lead) else _address(match)


def _ipv6(match: Match) -> Extent:
    in_a_longer_one = re.search(r"\b[0-9A-Fa-f]{1,4}::?$", before(match, match.start(), 7))
    return None if in_a_longer_one else _address(match)


def _address(match: Match) -> Extent:
    try:
        address = ipaddress.ip_address(match[0])
    except ValueError:
        return None
    return None if address.is_loopback or address.is_unspecified else match.span()


_AFTER_A_PORT = re.compile(r"\d{1,5}[?#,;]")  # http://host:80?to=bob@example.com
_PLACEHOLDER = re.compile(r"\*+|\$[A-Z_]+|<.*>|\[.*\]|%s|%\(\w+\)s")


def _url_password(match: Match) -> Extent:
    is_other = _AFTER_A_PORT.match(match["value"]) or _PLACEHOLDER.fullmatch(match["value"])
    return None if is_other else value_of(match)


def _password(match: Match) -> Extent:
    """Accept a value with a digit or a symbol, but not code such as `password=args.password`."""
    value = match["value"]
    is_a_path_or_variable = value[0] in "/$~" or re.fullmatch(r"\w+(?:\.[A-Za-z_]\w*)+", value)
    return value_of(match) if re.search(r"[\d!@#^]", value) and not is_a_path_or_variable else None


def _token(match: Match) -> Extent:
    is_quoted = match.string[match.start("value") - 1] in "\"'"
    is_code = re.fullmatch(r"_?[a-z]+(?:[._]{1,2}[A-Za-z]+){2,}", match["value"])  # self.api_key
    return None if is_code and not is_quoted and " = " in match[0] else value_of(match)


def _key(match: Match) -> Extent:
    is_a_slug = before(match, match.start(), 1).endswith("-") and not re.search(r"\d", match[0])
    return None if is_a_slug else match.span()  # help-sk-getting-started-guide


def _jwt(match: Match) -> Extent:
    return match.span() if match["signed"] else None


_SSN = r"(?!000|666|9)\d{3}(?P<gap>%s)(?!00)\d\d(?P=gap)(?!0000)\d{4}"
_IS = r"[\"']? {0,3}[:=] {0,3}(?:[\"'] {0,3})?"

RULES = (
    Rule(
        "email",
        r"(?:@|%40)(?P<domain>(?u:[^\W_][\w-]{0,62}\.){1,8}[A-Za-z]{2,24})(?![A-Za-z0-9])",
        _email,
    ),
    *phones.RULES,
    Rule(
        "card",
        rf"{NUMBER_START}(?P<value>(?:[2-6]\d{{3}}|1800|0604)\d{{8,15}}|{_CARD_FORMS}){NUMBER_END}",
        _card,
    ),
    Rule(
        "card",
        "(?<![A-Za-z0-9])"
        + labelled("(?:credit|debit)?card cc maestro")
        + rf"(?P<value>\d{{12,19}}|{_CARD_FORMS}){NUMBER_END}",
        _card,
    ),
    Rule(
        "iban",
        rf"(?<![A-Za-z0-9])(?:(?:{_COUNTRIES})\d\d(?:[ -]?[A-Z0-9]){{11,30}}|(?:"
        rf"{_COUNTRIES.lower()})\d\d"
        r"(?:[a-z0-9]{11,30}|(?:[ -][a-z0-9]{4}){2,7}[ -][a-z0-9]{1,4}))",
        _iban,
    ),
    Rule("ssn", NUMBER_START + _SSN % "[ -]" + NUMBER_END),
    Rule(
        "ssn",
        labelled(r"ssn ss\# social[\x20_-]?security") + f"(?P<value>{_SSN % '[ .-]?'}){NUMBER_END}",
    ),
    Rule("ip_address", r"(?<!\w)(?<!\d\.)(?:\d{1,3}\.){3}\d{1,3}(?!\.\d)(?!\w)", _ipv4),
    # In code, `a::b` and `x[1::2]` read as addresses; real ones start with a full group.
    Rule(
        "ip_address",
        r"(?<!\w)(?:[23Ff][0-9A-Fa-f]{3}:(?:[0-9A-Fa-f]{0,4}:){1,6}|(?:[0-9A-Fa-f]{3,4}:){2}"
        r"(?:[0-9A-Fa-f]{1,4}:){5})[0-9A-Fa-f]{1,4}(?!:[\w:]|\.\d)(?!\w)",
        _ipv6,
    ),
    Rule(
        "secret",
        r"(?<!\w)(?:sk-[\w-]{16,}|[sr]k_(?:live|test)_\w{16,}|(?:AKIA|ASIA)[A-Z0-9]{16}\b"
        r"|gh[pousr]_\w{30,}|github_pat_\w{30,}|glpat-[\w-]{20,}|xox[abprs]-[\w-]{14,}"
        r"|AIza[\w-]{35}|hf_[A-Za-z0-9]{30,}|gsk_\w{30,}|npm_\w{30,}|okj_[\w-]{30,})",
        _key,
    ),
    # A JWT's first part matches even alone, so that a long false match is read only once.
    Rule("secret", r"(?<!\w)eyJ[\w-]{8,}+(?P<signed>\.eyJ[\w-]{8,}+\.[\w-]*)?", _jwt),
    Rule(
        "secret",
        rf"(?i:\bbearer {{1,3}}|(?:api[_-]?key|secret(?:[_-]access)?(?:[_-]?key)?"
        rf"|access[_-]?token){_IS})(?P<value>[\w+/~.-]{{20,}}=*)",
        _token,
    ),
    Rule("secret", rf"(?i:authorization{_IS}basic )(?P<value>[A-Za-z0-9+/]{{8,}}=*)"),
    Rule(
        "secret",
        rf"(?i:password|passwd|pwd){_IS}(?P<value>[^\s\"'`&;,{{}}()\[\]<>\\]{{6,128}}+)(?![(\[])",
        _password,
    ),
    Rule("secret", _URL_USER + r"(?P<value>[^\s/{\"]{1,256})@[\w\[/]", _url_password),
    Rule(
        "secret",
        r"-----BEGIN [A-Z ]{0,20}PRIVATE KEY-----[A-Za-z0-9+/=\s]*+"
        r"(?:-----END [A-Z ]{0,20}PRIVATE KEY-----)?",
    ),
)
