"""The invoice's fields, how their values are normalised, and the rules that they must meet."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any

NAME, VERSION = "invoice", 1


def date_yyyymmdd(value: Any) -> str:
    for layout in ("%Y-%m-%d", "%d %B %Y", "%B %d, %Y", "%d.%m.%Y"):
        with suppress(ValueError):
            return datetime.strptime(str(value), layout).date().isoformat()
    raise ValueError("not a date in a known layout")


def currency_to_number(value: Any) -> float:
    figure = re.sub(r"[$€£\s]|USD|EUR|GBP", "", str(value))
    if not re.fullmatch(r"-?(\d{1,15}|\d{1,3}(,\d{3}){1,4})(\.\d{1,4})?", figure):
        raise ValueError("not an amount such as 1,234.50")
    return float(figure.replace(",", ""))


def amounts_to_numbers(items: Any) -> list[dict[str, Any]]:
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        raise ValueError("not a list of items")
    return [item | {"amount": currency_to_number(item.get("amount"))} for item in items]


@dataclass(frozen=True)
class Field:
    name: str
    meaning: str
    transform: Callable[[Any], Any] | None = None


@dataclass(frozen=True)
class Group:
    """Fields that one call extracts from the chunks of one category."""

    category: str
    wave: int  # a later wave is told what the earlier ones found
    fields: tuple[Field, ...]


_ITEMS = "what was sold (a list of objects with: description, amount)"
GROUPS = (
    Group(
        "header",
        0,
        (
            Field("invoice_number", 'its reference, perhaps labelled "Invoice no."'),
            Field("vendor", 'who sent it, perhaps labelled "Supplier" or "From"'),
            Field("date", 'the day of issue, perhaps labelled "Issued"', date_yyyymmdd),
            Field("due_date", 'when to pay, perhaps labelled "Payment due"', date_yyyymmdd),
        ),
    ),
    Group("line_items", 0, (Field("line_items", _ITEMS, amounts_to_numbers),)),
    Group("totals", 1, (Field("total_amount", 'what to pay, or "Total"', currency_to_number),)),
)
FIELDS = tuple(field for group in GROUPS for field in group.fields)


def missing(values: dict[str, Any]) -> list[str]:
    """Every field is required."""
    return [field.name for field in FIELDS if values.get(field.name) in (None, "", [])]


def violations(values: dict[str, Any]) -> list[dict[str, str]]:
    """What is wrong with normalised values."""
    found = [(name, "required", "value is null") for name in missing(values)]
    items, total = values["line_items"], values["total_amount"]
    if items and total is not None:
        added = math.fsum(item["amount"] for item in items)
        if abs(added - total) >= 0.005:
            message = f"is {total:.2f}, but the line items add up to {added:.2f}"
            found.append(("total_amount", "sum_of_line_items", message))
    if values["date"] and values["due_date"] and values["due_date"] < values["date"]:
        found.append(("due_date", "not_before_date", "is before the invoice's date"))
    return [{"field": name, "rule": rule, "message": message} for name, rule, message in found]
