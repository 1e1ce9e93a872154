"""`HTTP_PROXY`, `HTTPS_PROXY`, `ALL_PROXY` and `NO_PROXY`, read as OTel's exporter reads them."""

from contextlib import suppress
from ipaddress import ip_address, ip_network
from typing import Any
from urllib.parse import urlsplit

from otel_koji.errors import BadInput
from otel_koji.urls import SinkUrl, basic_credentials


def pool_for(url: SinkUrl, location: str, **tls: str | None) -> Any:
    """A urllib3 pool that reaches `location`, through a proxy if the environment names one."""
    import urllib3

    options: dict[str, Any] = tls
    if not (proxy := proxy_for(location)):
        return urllib3.PoolManager(**options)
    try:
        parts = urllib3.util.parse_url(proxy)
        headers = (
            {"proxy-authorization": f"Basic {basic_credentials(parts.auth)}"} if parts.auth else {}
        )
        return urllib3.ProxyManager(parts._replace(auth=None).url, proxy_headers=headers, **options)
    except ValueError:
        # Not repeated here, since it may hold a password.
        raise BadInput(
            f"{url}: the proxy in the environment must be http://HOST:PORT or https://HOST:PORT; "
            "name this host in NO_PROXY to go without it"
        ) from None


def proxy_for(location: str) -> str | None:
    from urllib import request

    target, proxies = urlsplit(location), request.getproxies_environment()
    proxy = proxies.get(target.scheme) or proxies.get("all")
    host = target.hostname or ""
    if not proxy or _in_networks(host, proxies.get("no", "")):
        return None
    if request.proxy_bypass_environment(target.netloc, proxies):  # type: ignore[attr-defined]
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def _in_networks(host: str, listed: str) -> bool:
    for entry in listed.split(","):
        with suppress(ValueError):
            if ip_address(host) in ip_network(entry.strip(), strict=False):
                return True
    return False
