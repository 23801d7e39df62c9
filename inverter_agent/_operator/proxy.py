"""The proxy, if any, through which the environment sends requests to the operator."""

import ipaddress
import os
import urllib.request
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import urlsplit


class Proxy(NamedTuple):
    url: str
    origin: str

    def __str__(self) -> str:
        """Without its user and password."""
        scheme, _, address = self.url.partition("://")
        return f"the proxy {scheme}://{address.rpartition('@')[2]} ({self.origin})"


def find_proxy(url: str) -> Proxy | None:
    """Only what applies to `url` is read: a company's other entries may be in any syntax."""
    target, proxies = urlsplit(url), urllib.request.getproxies()
    scheme = target.scheme if target.scheme in proxies else "all"
    if is_loopback(url) or scheme not in proxies:
        return None
    exempt = (entry.strip().lower() for entry in proxies.get("no", "").split(","))
    if any(_covers(entry, target.hostname or "", target.netloc.lower()) for entry in exempt):
        return None
    variables = (name for name in (f"{scheme}_proxy", f"{scheme.upper()}_PROXY") if os.getenv(name))
    address = proxies[scheme] if "://" in proxies[scheme] else f"http://{proxies[scheme]}"
    return Proxy(address, next(variables, "the system's settings"))


def is_loopback(url: str) -> bool:
    host = urlsplit(url).hostname or ""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _covers(entry: str, host: str, host_and_port: str) -> bool:
    """An entry of NO_PROXY is `*`, an address, a network, or a domain with or without a port."""
    with suppress(ValueError):
        return ipaddress.ip_address(host) in ipaddress.ip_network(entry.strip("[]"), strict=False)
    domain = entry.rpartition("://")[2].lstrip("*.")
    return entry == "*" or (
        bool(domain) and any(f".{name}".endswith(f".{domain}") for name in (host, host_and_port))
    )
