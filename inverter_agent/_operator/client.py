"""The operator's routes, as an agent calls them. The token goes only into a header."""

import gzip
import json
import socket
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from urllib.parse import quote

import httpx
from pydantic import ValidationError

from inverter_agent._operator.credentials import read_token, trusted_context
from inverter_agent._operator.proxy import find_proxy
from inverter_agent._operator.state import RULE_FORMAT
from inverter_agent._settings import AgentSettings
from shared._errors import InputError, KernelvarError
from shared._messages import RULE_FORMAT_HEADER, Signals

_MAX_REPLY_BYTES = 16 * 2**20
_PLAUSIBLE_YEARS = range(1970, 9000)
_KEEP_IDLE_S = 65  # the operator, like nginx, closes an idle connection at 75 s
_WORTH_PACKING_BYTES = 200
_FORMAT = {RULE_FORMAT_HEADER: str(RULE_FORMAT)}
_ASKING = _FORMAT | {"Accept-Encoding": "gzip"}


class OperatorError(KernelvarError):
    """The operator is away, or answered with an error `status`."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


@dataclass(frozen=True)
class Reply:
    status: int
    body: bytes
    etag: str | None


@dataclass(frozen=True)
class HeldReply:
    signals: Signals
    events: Iterator[str]  # empty for a heartbeat
    connection: socket.socket


class OperatorClient:
    def __init__(self, settings: AgentSettings) -> None:
        self._settings = settings
        self._token = read_token(settings)
        self._feeder_url = f"{settings.operator_url}/v1/feeders/{quote(settings.feeder, safe='')}"
        self._inverter_url = f"{self._feeder_url}/inverters/{quote(settings.site, safe='')}"
        proxy = find_proxy(settings.operator_url)
        self._through = f" through {proxy}" if proxy else ""
        self._http = _connect(settings, proxy.url if proxy else None)
        self._is_connected = False

    def signals(self) -> Signals:
        return _parse_signals(self._request("GET", f"{self._inverter_url}/signals", _ASKING).body)

    def rule(self, etag: str | None) -> Reply:
        """Status 200, 304 (unchanged) or 404 (none on offer)."""
        headers = _ASKING | ({"If-None-Match": etag} if etag else {})
        return self._request("GET", f"{self._inverter_url}/rule", headers, expected=(304, 404))

    def post_telemetry(self, rows: Sequence[bytes]) -> None:
        self._request("POST", f"{self._inverter_url}/telemetry", *_batch(b"telemetry", rows))

    def post_readings(self, rows: Sequence[bytes]) -> None:
        self._request("POST", f"{self._feeder_url}/readings", *_batch(b"readings", rows))

    @contextmanager
    def hold(
        self, ticks: Sequence[bytes], hold_s: float, heartbeat_s: float, silence_s: float
    ) -> Iterator[HeldReply]:
        """Send `ticks`, and keep the answer open. `silence_s` without a heartbeat is an error."""
        query = {"hold_s": round(hold_s, 1), "heartbeat_s": round(heartbeat_s, 1)}
        url, (headers, body) = f"{self._inverter_url}/link", _batch(b"telemetry", ticks)
        with self._open("POST", url, headers | _FORMAT, body, query=query) as response:
            # The headers have come within the usual timeout, and the signals with them.
            response.request.extensions["timeout"]["read"] = silence_s
            events = (line.removeprefix("data: ") for line in response.iter_lines())
            connection = response.extensions["network_stream"].get_extra_info("socket")
            yield HeldReply(_parse_signals(next(events, "")), events, connection)

    def close(self) -> None:
        if self._http is not None:
            self._http.close()

    def _request(
        self,
        method: str,
        url: str,
        headers: dict[str, str] | None = None,
        content: bytes | None = None,
        expected: tuple[int, ...] = (),
    ) -> Reply:
        """A kept connection may have died unnoticed, and every request is safe to repeat."""
        may_repeat = self._is_connected
        try:
            with self._open(method, url, headers, content, expected) as response:
                body, etag = self._read_body(response), response.headers.get("ETag")
        except OperatorError:
            if may_repeat and not self._is_connected:
                return self._request(method, url, headers, content, expected)
            raise
        return Reply(response.status_code, body, etag if etag and etag.isascii() else None)

    @contextmanager
    def _open(
        self,
        method: str,
        url: str,
        headers: dict[str, str] | None,
        content: bytes | None,
        expected: tuple[int, ...] = (),
        query: dict[str, float] | None = None,
    ) -> Iterator[httpx.Response]:
        if self._http is None:
            raise self._unreachable("give an http:// proxy, or name the operator in NO_PROXY")
        with suppress(InputError):  # the file is being replaced; our token may still be good
            self._token = read_token(self._settings)
        headers = {"Authorization": f"Bearer {self._token}", **(headers or {})}
        try:
            with self._http.stream(
                method, url, params=query, headers=headers, content=content
            ) as response:
                self._is_connected, status = True, response.status_code
                if not response.is_success and status not in expected:
                    detail = _problem_detail(self._read_body(response)) or response.reason_phrase
                    request = f"{method} {url.rpartition('/')[2]}{self._through}"
                    message = f"{request} got {status}: {self._printable(detail)}"
                    raise OperatorError(message, status)
                yield response
        except httpx.HTTPError as error:
            self._is_connected = False
            cause = self._printable(str(error) or type(error).__name__)
            if "CERTIFICATE_VERIFY_FAILED" in cause:
                cause += ". Give its authority's certificate as KERNELVAR_CA_FILE"
            raise self._unreachable(cause) from None

    def _unreachable(self, cause: str) -> OperatorError:
        return OperatorError(f"cannot reach {self._settings.operator_url}{self._through}: {cause}")

    def _read_body(self, response: httpx.Response) -> bytes:
        """httpx times each read, so a reply that trickles in needs a deadline of its own."""
        deadline = time.monotonic() + 3 * self._settings.operator_timeout_s
        body = bytearray()
        for chunk in response.iter_bytes():
            body += chunk
            if len(body) > _MAX_REPLY_BYTES or time.monotonic() > deadline:
                raise OperatorError("its reply is too large or too slow")
        return bytes(body)

    def _printable(self, text: str) -> str:
        """Text from outside, fit for a log: a proxy's error page may quote our request."""
        return " ".join(text.replace(self._token, "[token]").split())[:300]


def _connect(settings: AgentSettings, proxy: str | None) -> httpx.Client | None:
    """None if the proxy's address is malformed, or of a kind that httpx cannot use."""
    trust = trusted_context(settings)
    try:
        client = httpx.Client(
            verify=trust,
            timeout=settings.operator_timeout_s,
            limits=httpx.Limits(keepalive_expiry=_KEEP_IDLE_S),
            proxy=proxy,
            trust_env=False,
        )
    except (ImportError, ValueError, httpx.InvalidURL):
        return None
    client.headers.clear()  # httpx's own would be a third of a request
    client.headers["User-Agent"] = "kernelvar"
    return client


def _batch(key: bytes, rows: Sequence[bytes]) -> tuple[dict[str, str], bytes]:
    """Its headers and body."""
    headers, body = {"Content-Type": "application/json"}, b'{"%s":[%s]}' % (key, b",".join(rows))
    if len(body) < _WORTH_PACKING_BYTES:
        return headers, body
    return headers | {"Content-Encoding": "gzip"}, gzip.compress(body)


def _parse_signals(body: bytes | str) -> Signals:
    try:
        signals = Signals.model_validate_json(body)
    except ValidationError:
        raise OperatorError("its signals are malformed") from None
    if signals.time.year not in _PLAUSIBLE_YEARS:
        raise OperatorError(f"its clock reads {signals.time.isoformat()}")
    return signals


def _problem_detail(body: bytes) -> str | None:
    try:
        problem = json.loads(body)
        return " ".join(map(str, [problem["detail"], *problem.get("problems", [])[:1]]))
    except (ValueError, LookupError, TypeError, RecursionError):
        return None
