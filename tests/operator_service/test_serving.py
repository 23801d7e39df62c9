"""`kernelvar-operator serve` as a user first runs it, with TLS."""

import json
import re
import resource
import socket
import ssl
from datetime import UTC, datetime

import httpx
import psutil
import pytest
import trustme

from inverter_agent._operator.client import OperatorClient, OperatorError
from inverter_agent._settings import AgentSettings
from operator_service._serving import serve
from operator_service._settings import Settings, load_settings
from shared._errors import InputError
from tests.operator_service.processes import OperatorProcess, bearer, wait_for
from tests.operator_service.support import F, all_pages, ok, set_up_feeder

pytestmark = pytest.mark.slow


def test_a_first_start_over_tls_shows_one_token_and_designs_by_itself(tmp_path):
    authority, ca_file = trustme.CA(), tmp_path / "ca.pem"
    certificate = authority.issue_cert("127.0.0.1")
    authority.cert_pem.write_to_path(ca_file)
    certificate.cert_chain_pems[0].write_to_path(tmp_path / "cert.pem")
    certificate.private_key_pem.write_to_path(tmp_path / "key.pem")
    settings = {"tls_cert": "cert.pem", "tls_key": "key.pem", "admin_token": None}
    api = OperatorProcess(tmp_path, design_period_s=2, log_level="debug", **settings)
    server, most_files = (
        psutil.Process(api.process.pid),
        resource.getrlimit(resource.RLIMIT_NOFILE)[1],
    )
    server.rlimit(resource.RLIMIT_NOFILE, (256, most_files))
    try:
        admin = api.ready(ssl.create_default_context(cafile=ca_file)).admin
        assert api.url.startswith("https://127.0.0.1:")
        assert server.rlimit(resource.RLIMIT_NOFILE) == (most_files, most_files)
        [first_token] = re.findall(r"kv_\S+", api.output())
        admin.headers.update(bearer(first_token))
        set_up_feeder(admin, end=datetime.now(UTC))
        scope = {"feeder": "f", "site": "a"}
        token = ok(admin.post("/v1/tokens", json={"role": "agent", **scope}))["token"]

        agent = {"operator_url": api.url, "token": token, "device": "127.0.0.1:502", **scope}
        trusting = OperatorClient(AgentSettings(ca_file=ca_file, operator_timeout_s=60, **agent))
        version = wait_for(lambda: trusting.signals().rule_version)
        wait_for(lambda: trusting.signals().rule_version > version)
        assert json.loads(trusting.rule(None).body)["site"] == "a"
        with pytest.raises(OperatorError, match="KERNELVAR_CA_FILE"):
            OperatorClient(AgentSettings(operator_timeout_s=60, **agent)).signals()
        with pytest.raises(httpx.TransportError):
            httpx.get(api.url.replace("https", "http"), trust_env=False)
        times = [design["at"] for design in all_pages(admin, f"{F}/designs", "designs")]
        assert len(times) == len(set(times))
        assert not re.search(r'(src|href)="https?:', admin.get("/docs").raise_for_status().text)
        trusting.close()
    finally:
        status = api.stop()
    assert status == 0
    assert (tmp_path / "kernelvar.db").exists()
    _, _, *lines = api.output().splitlines()
    assert {"design published", "request"} <= {json.loads(line)["event"] for line in lines}
    assert re.findall(r"kv_\S+", api.output()) == [first_token]


def test_what_keeps_it_from_starting_is_named(sqlite_url, tmp_path):
    (junk := tmp_path / "junk.pem").write_text("not a certificate")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for settings, message in (
            ({"port": taken.getsockname()[1]}, "cannot listen on 127.0.0.1"),
            ({"tls_cert": junk}, "give a PEM certificate"),
            ({"tls_cert": tmp_path / "none.pem"}, "none.pem.*No such file"),
        ):
            with pytest.raises(InputError, match=message):
                serve(Settings(database_url=sqlite_url, **settings))
    with pytest.raises(InputError, match="KERNELVAR_DESIGN_PERIOD_S"):
        load_settings(design_period_s="30min")
