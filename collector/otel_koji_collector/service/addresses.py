"""HOST:PORT."""

import ipaddress
import re
from typing import NamedTuple


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        return is_loopback(self.host)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def parse_origins(text: str) -> list[str]:
    """Read origins that are separated by commas, each as a browser writes it."""
    origins = [part.strip().lower().removesuffix("/") for part in text.split(",") if part.strip()]
    for origin in origins:
        if not re.fullmatch(r"\*|[a-z][a-z0-9+.-]*://(\*\.)?[\w.:\[\]-]+(:\*)?", origin, re.ASCII):
            raise ValueError(
                f"{origin!r} is not an origin, such as https://app.example.com or "
                "https://*.example.com"
            )
    return [re.sub(r"^(http://.*):80$|^(https://.*):443$", r"\1\2", origin) for origin in origins]


def parse_address(text: str) -> Address:
    host, _, port = text.strip().rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) < 65536) or "/" in host:
        raise ValueError(f"{text!r} is not HOST:PORT, as in 127.0.0.1:4318")
    return Address(host.strip("[]") or "127.0.0.1", int(port))
