"""Find personal data and secrets in text. Names and postal addresses are not found."""

from otel_koji.enrich.pii.detector import Detector

__all__ = ["Detector"]
