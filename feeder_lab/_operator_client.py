"""The lab's calls to the operator's API."""

import json
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from itertools import islice
from pathlib import Path
from typing import Any
from urllib.parse import quote

import httpx
import pandas as pd

from feeder_lab._errors import LabError, OperatorAwayError
from kernelvar._feeder import Feeder
from kernelvar._readings import VALUES, Readings, Rows
from shared._errors import InputError

Row = dict[str, Any]

_BATCH_ROWS = 10_000
_BATCH_TICKS = 2_000
_PARTS = {"site": "readings", "line": "flows", "bus": "voltages"}
# How an agent that runs today's rules reports a time without control.
_IDLE_TICK = {
    "mode": "fallback",
    "reason": "simulated history",
    "setpoint_kvar": 0,
    "rule_format": 2,
}


class OperatorClient:
    """One feeder at one operator."""

    def __init__(self, url: str, token: str, feeder_id: str, ca_file: Path | None = None) -> None:
        if not url.startswith(("http://", "https://")):
            raise InputError(f"the operator's address must start with http:// or https://: {url}")
        if not (token and token.isascii() and token.isprintable()):
            raise InputError("the operator's token must be one line of ASCII characters")
        self.url = url.rstrip("/")
        self.feeder_id = feeder_id
        self._path = f"/v1/feeders/{quote(feeder_id, safe='')}"
        try:
            self._http = httpx.Client(
                base_url=self.url,
                headers={"Authorization": f"Bearer {token}"},
                timeout=httpx.Timeout(120, connect=3),
                verify=httpx.create_ssl_context(verify=str(ca_file)) if ca_file else True,
                trust_env=False,
            )
        except httpx.InvalidURL as error:
            raise InputError(f"the operator's address {url!r} is not valid: {error}") from None

    def close(self) -> None:
        self._http.close()

    def wait_until_ready(self, check: Callable[[], None], timeout_s: float = 300) -> None:
        """`check` is called between tries, and raises if there is no point in waiting."""
        give_up_at = time.monotonic() + timeout_s
        while True:
            try:
                self._call("GET", "/readyz")
            except OperatorAwayError:
                check()
                if time.monotonic() > give_up_at:
                    raise
                time.sleep(0.1)
            else:
                return

    def put_feeder(self, feeder: Feeder) -> None:
        self._call("PUT", self._path, feeder.model_dump(mode="json", exclude_none=True))

    def feeder_description(self) -> str | None:
        """None if the operator has no such feeder."""
        if self._send("GET", self._path).status_code == 404:
            return None
        return str(self._call("GET", self._path).get("description", ""))

    def issue_token(self, role: str, site: str | None = None) -> str:
        feeder = None if role == "viewer" else self.feeder_id
        scope = {"role": role, "feeder": feeder, "site": site, "name": "lab"}
        return str(self._call("POST", "/v1/tokens", scope)["token"])

    def sign_in_path(self, token: str | None = None) -> str:
        """Signs a browser in once, as `token` or else as us, and shows the feeder's page."""
        path = f"/v1/sign-in-links?{httpx.QueryParams(feeder=self.feeder_id)}"
        return str(self._call("POST", path, token=token)["path"])

    def accepts_agent(self, site: str, token: str) -> bool:
        path = f"{self._path}/inverters/{quote(site, safe='')}/signals"
        headers = {"Authorization": f"Bearer {token}"}
        return self._send("GET", path, headers=headers).is_success

    def post(self, rows: Sequence[Row]) -> None:
        """Readings of sites, lines and buses alike."""
        batch = {part: [row for row in rows if key in row] for key, part in _PARTS.items()}
        self._call("POST", f"{self._path}/readings", batch)

    def post_history(self, readings: Readings, shift: timedelta = timedelta()) -> None:
        """Send all of `readings`, with `shift` added to their times. Telemetry takes an admin."""
        for key, table in readings.tables().items():
            for rows in _batches(rows_of(table, key, shift), _BATCH_ROWS):
                self.post(rows)
        for site, table in readings.telemetry.groupby("site", observed=True):
            path = f"{self._path}/inverters/{quote(str(site), safe='')}/telemetry"
            for rows in _batches(rows_of(table, "site", shift), _BATCH_TICKS):
                ticks = [_IDLE_TICK | {k: v for k, v in row.items() if k != "site"} for row in rows]
                self._call("POST", path, {"telemetry": ticks})

    def newest_reading(self) -> datetime | None:
        newest = self._call("GET", f"{self._path}/status")["newest_reading"]
        return None if newest is None else datetime.fromisoformat(newest)

    def design(self, at: datetime, check: Callable[[], None]) -> Row:
        """Have rules designed as of `at`, and wait for the outcome."""
        record = self._call("POST", f"{self._path}/designs?wait_s=0", {"at": at.isoformat()})
        while record["status"] in ("queued", "running"):
            check()
            time.sleep(0.1)
            record = self._call("GET", f"{self._path}/designs/{record['id']}")
        return record

    def designs(self) -> list[Row]:
        """Every design on record, oldest first."""
        return self._pages(f"{self._path}/designs", "designs")[::-1]

    def telemetry(self, since: datetime, site: str | None = None) -> list[Row]:
        query = {"from": since.isoformat(), "limit": "10000"} | ({"site": site} if site else {})
        return self._pages(f"{self._path}/telemetry?{httpx.QueryParams(query)}", "telemetry")

    def _pages(self, path: str | None, key: str) -> list[Row]:
        rows: list[Row] = []
        while path:
            page = self._call("GET", path)
            rows += page[key]
            path = page.get("next")
        return rows

    def _call(self, method: str, path: str, body: object = None, token: str | None = None) -> Row:
        headers = {"Content-Type": "application/json"}
        if token is not None:
            headers["Authorization"] = f"Bearer {token}"
        content = None if body is None else json.dumps(body)
        response = self._send(method, path, headers=headers, content=content)
        try:
            document: Row = response.json()
            if response.is_success:
                return document
            detail = "; ".join([document["detail"], *map(str, document.get("problems", [])[:5])])
        except (ValueError, KeyError, TypeError):
            detail = "the answer is not that of a Kernelvar operator"
        raise LabError(f"{method} {self.url}{path} gave {response.status_code}: {detail}")

    def _send(self, method: str, path: str, **options: Any) -> httpx.Response:
        try:
            response = self._http.request(method, path, **options)
        except httpx.HTTPError as error:
            raise OperatorAwayError(
                f"the operator at {self.url} does not answer: {error}"
            ) from None
        if response.status_code == 429 or response.is_server_error:
            raise OperatorAwayError(
                f"the operator at {self.url} answers {method} {path} with {response.status_code}"
            )
        return response


def rows_of(table: pd.DataFrame, key: str, shift: timedelta) -> Iterator[Row]:
    """One of the tables of `Readings` as the API takes it, with `shift` added to its times."""
    fields = VALUES[key]
    for second, name, interval_s, *values in Rows.from_table(table, key).tuples(fields):
        yield {
            "time": (datetime.fromtimestamp(second, UTC) + shift).isoformat(),
            key: name,
            **({"interval_s": interval_s} if interval_s else {}),
            **{f: value for f, value in zip(fields, values, strict=True) if value is not None},
        }


def _batches(rows: Iterable[Row], size: int) -> Iterator[list[Row]]:
    remaining = iter(rows)
    while batch := list(islice(remaining, size)):
        yield batch
