"""Koji's stage catalogue. A stage's order is its position here, counted from 1."""

KOJI = (
    "ingress",
    "parse",
    "map",
    "classify",
    "route",
    "extract",
    "gap_fill",
    "normalize",
    "validate",
    # Reserved by the envelope's specification.
    "ocr",
    "preflight",
    "merge",
    "score",
    "review_gate",
    "emit",
)
KOJI_ALWAYS_RUN = ("ingress", "map", "route", "extract", "normalize", "validate")
