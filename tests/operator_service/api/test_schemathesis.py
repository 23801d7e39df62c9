"""Requests made up from our own OpenAPI document, valid and not, against our own server."""

import os
import re
import subprocess
from datetime import UTC, datetime

import pytest

from tests.operator_service.processes import OperatorProcess
from tests.operator_service.support import F, ok, set_up_feeder

pytestmark = pytest.mark.slow

# Most requests go to a feeder and an inverter that exist, so that they get past the 404.
CONFIG = """
[dictionaries.feeders]
values = ["f"]
[dictionaries.sites]
values = ["a"]
[parameters]
"path.feeder" = { dictionary = "feeders", probability = 0.9 }
"path.site" = { dictionary = "sites", probability = 0.9 }
"query.wait_s" = 0
"query.hold_s" = 0
"""


def test_no_request_gets_a_5xx_or_an_answer_outside_the_document(postgres_url, tmp_path):
    (tmp_path / "schemathesis.toml").write_text(CONFIG)
    examples = os.environ.get("KERNELVAR_FUZZ_EXAMPLES", "10")
    with OperatorProcess(tmp_path, database_url=postgres_url, rate_limit_per_s=0) as api:
        set_up_feeder(api.admin, end=datetime.now(UTC))
        assert ok(api.admin.post(f"{F}/designs?wait_s=200"))["status"] == "published"
        # Low ids are the ones that get revoked, so the run's own token must not have one.
        for _ in range(137):
            token = ok(api.admin.post("/v1/tokens", json={"role": "admin"}))["token"]
        # With the feeder deleted, all later requests would get 404.
        options = f"""
            --exclude-operation-id delete_feeder
            --checks not_a_server_error,response_schema_conformance,content_type_conformance
            --phases fuzzing --mode all --max-examples {examples} --seed 1
            --generation-database none --suppress-health-check all --request-timeout 60
        """
        command = ["schemathesis", "run", f"{api.url}/openapi.json", *options.split()]
        command += ["--header", f"Authorization: Bearer {token}"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        metrics = api.admin.get("/metrics").text
    assert done.returncode == 0, done.stdout + done.stderr + api.output()[-5000:]
    assert int(re.search(r"(\d+) generated", done.stdout)[1]) > 100
    for reached in ("flows", "rule", "signals", "stop"):
        assert f'/{reached}",status="200"' in metrics
    assert '"level": "error"' not in api.output()
    assert '"status": 401' not in api.output()
