"""A company's proxy settings. The only proxy that is ever called is a stub on loopback."""

import os
import socket

import pytest

from inverter_agent._operator.proxy import find_proxy
from tests.inverter_agent.control.test_agent import World

OPERATOR = "http://operator.invalid:8000"


@pytest.fixture(autouse=True)
def _no_proxy_of_the_machine(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.fixture
def world(closes):
    return closes(World())


@pytest.fixture
def refusing():
    """The address of a port of ours on which nothing listens."""
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{port.getsockname()[1]}"


def test_a_proxy_is_used_whatever_else_the_variables_hold(world, monkeypatch, refusing):
    monkeypatch.setenv("HTTP_PROXY", world.operator.url)  # the stub answers for any host
    monkeypatch.setenv("ALL_PROXY", f"socks5://{refusing}")
    monkeypatch.setenv("NO_PROXY", "fd00::/8, <local>,*.corp,")
    assert world.start(operator_url=OPERATOR) == ("rule", 3)
    world.operator.failure = 502
    world.run(30)
    assert f"through the proxy {world.operator.url} (HTTP_PROXY) got 502" in world.alert("operator")


@pytest.mark.parametrize(
    ("variable", "value"),
    [
        ("ALL_PROXY", "socks5://{}"),
        ("http_proxy", "http://ann:s3cret@{}"),
        ("HTTP_PROXY", "ann:s3cret@{}x"),
        ("HTTP_PROXY", "ftp://{}"),
    ],
)
def test_a_proxy_that_fails_is_named_once_and_control_goes_on(
    world, monkeypatch, caplog, tmp_path, refusing, variable, value
):
    world.start(cache_file=tmp_path / "rule.json")
    monkeypatch.setenv(variable, value.format(refusing))
    world.start(cache_file=tmp_path / "rule.json", operator_url=OPERATOR)
    assert world.run(90) == ("local", 1.5)
    assert caplog.text.count(f"({variable})") == 1
    assert refusing in world.alert("operator")
    assert "s3cret" not in caplog.text


@pytest.mark.parametrize(
    ("url", "exempt", "is_direct"),
    [
        (OPERATOR, "fd00::/8,Operator.invalid", True),
        (OPERATOR, ".invalid", True),
        (OPERATOR, "operator.invalid:8000", True),
        (OPERATOR, "a, *", True),
        (OPERATOR, "operator.invalid:9000,tor.invalid,", False),
        ("http://192.0.2.7", "192.0.2.0/24", True),
        ("http://192.0.2.7", "198.51.100.0/24,fd00::/8", False),
        ("https://[2001:db8::1]:8000", "2001:db8::/32", True),
        ("http://localhost:8000", "", True),
    ],
)
def test_no_proxy_takes_domains_ports_and_networks(monkeypatch, url, exempt, is_direct):
    monkeypatch.setenv("ALL_PROXY", "proxy.invalid:3128")
    monkeypatch.setenv("NO_PROXY", exempt)
    assert (find_proxy(url) is None) == is_direct
