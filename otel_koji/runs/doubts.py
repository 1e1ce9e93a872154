"""Why a run's figures may be wrong. The codes are stable: users filter and alert on them."""

from typing import NamedTuple


class Doubt(NamedTuple):
    meaning: str
    remedy: str
    about_money: bool  # then it also sets `cost_partial`


NO_USAGE = "no_usage"
NO_PRICE = "no_price"

DOUBTS = {
    NO_USAGE: Doubt(
        "A model call that was served reports no token counts.",
        "For OpenAI streams, pass stream_options={'include_usage': True}; otherwise add the "
        "client library's own instrumentor.",
        True,
    ),
    NO_PRICE: Doubt(
        "A call's model, or something that it was billed for, has no known price.",
        "Give its rates in a --prices file, then run `otel-koji rebuild`.",
        True,
    ),
}
