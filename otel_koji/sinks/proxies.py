"""Read `HTTP_PROXY`, `HTTPS_PROXY`, `ALL_PROXY` and `NO_PROXY` as OTel's own exporter does."""

from contextlib import suppress
from ipaddress import ip_address, ip_network
from typing import Any
from urllib.parse import urlsplit

from otel_koji.errors import BadInput
from otel_koji.urls import SinkUrl, basic_credentials


def pool_for(url: SinkUrl, location: str, **tls: str | None) -> Any:
    """Return a urllib3 pool for `location`, through a proxy if the environment names one."""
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
        # The message leaves out the proxy's URL, because that may contain a password.
        raise BadInput(
            f"{url}: the proxy in the environment must be http://HOST:PORT or https://HOST:PORT; "
            "name this host in NO_PROXY to go without it"
        ) from None


def proxy_for(location: str) -> str | None:
    """Return the URL of the proxy to use for `location`, or None to connect directly."""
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
    """Return whether the host is an IP address in one of the comma-separated networks."""
    for entry in listed.split(","):
        with suppress(ValueError):
            if ip_address(host) in ip_network(entry.strip(), strict=False):
                return True
    return False
