"""The operator's routes, as an agent calls them. The token goes only into a header."""

import base64
import json
import re
import ssl
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import quote, urlsplit

import httpx
from pydantic import ValidationError

from inverter_agent._orders import RULE_FORMAT
from inverter_agent._proxy import find_proxy
from inverter_agent._settings import AgentSettings
from shared._errors import InputError, KernelvarError
from shared._wire import RULE_FORMAT_HEADER, Signals

_MAX_REPLY_BYTES = 16 * 2**20
_PLAUSIBLE_YEARS = range(1970, 9000)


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


class OperatorClient:
    def __init__(self, settings: AgentSettings) -> None:
        self._settings = settings
        self._token = _read_token(settings)
        self._feeder_url = f"{settings.operator_url}/v1/feeders/{quote(settings.feeder, safe='')}"
        self._inverter_url = f"{self._feeder_url}/inverters/{quote(settings.site, safe='')}"
        proxy = find_proxy(settings.operator_url)
        self._through = f" through {proxy}" if proxy else ""
        self._http = _connect(settings, proxy.url if proxy else None)

    def signals(self) -> Signals:
        reply = self._request("GET", f"{self._inverter_url}/signals")
        try:
            signals = Signals.model_validate_json(reply.body)
        except ValidationError:
            raise OperatorError("its signals are malformed") from None
        if signals.time.year not in _PLAUSIBLE_YEARS:
            raise OperatorError(f"its clock reads {signals.time.isoformat()}")
        return signals

    def rule(self, etag: str | None) -> Reply:
        """Status 200, 304 (unchanged) or 404 (none on offer)."""
        headers = {"If-None-Match": etag} if etag else {}
        return self._request("GET", f"{self._inverter_url}/rule", headers, expected=(304, 404))

    def post_telemetry(self, rows: Sequence[bytes]) -> None:
        self._post(f"{self._inverter_url}/telemetry", b"telemetry", rows)

    def post_readings(self, rows: Sequence[bytes]) -> None:
        self._post(f"{self._feeder_url}/readings", b"readings", rows)

    def close(self) -> None:
        if self._http is not None:
            self._http.close()

    def _post(self, url: str, key: bytes, rows: Sequence[bytes]) -> None:
        body = b'{"%s":[%s]}' % (key, b",".join(rows))
        self._request("POST", url, {"Content-Type": "application/json"}, body)

    def _request(
        self,
        method: str,
        url: str,
        headers: dict[str, str] | None = None,
        content: bytes | None = None,
        expected: tuple[int, ...] = (),
    ) -> Reply:
        if self._http is None:
            raise self._unreachable("give an http:// proxy, or name the operator in NO_PROXY")
        with suppress(InputError):  # the file is being replaced; our token may still be good
            self._token = _read_token(self._settings)
        headers = {"Authorization": f"Bearer {self._token}", **(headers or {})}
        try:
            with self._http.stream(method, url, headers=headers, content=content) as response:
                body = self._read_body(response)
        except httpx.HTTPError as error:
            cause = self._printable(str(error) or type(error).__name__)
            if "CERTIFICATE_VERIFY_FAILED" in cause:
                cause += ". Give its authority's certificate as KERNELVAR_CA_FILE"
            raise self._unreachable(cause) from None
        status = response.status_code
        if response.is_success or status in expected:
            etag = response.headers.get("ETag")
            return Reply(status, body, etag if etag and etag.isascii() else None)
        detail = self._printable(_problem_detail(body) or response.reason_phrase)
        request = f"{method} {url.rpartition('/')[2]}{self._through}"
        raise OperatorError(f"{request} got {status}: {detail}", status)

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
    trust = _trust(settings)
    try:
        return httpx.Client(
            headers={RULE_FORMAT_HEADER: str(RULE_FORMAT)},
            verify=trust,
            timeout=settings.operator_timeout_s,
            # Servers commonly drop an idle connection at five seconds; be done with it sooner.
            limits=httpx.Limits(keepalive_expiry=4.5),
            proxy=proxy,
            trust_env=False,
        )
    except (ImportError, ValueError, httpx.InvalidURL):
        return None


def _read_token(settings: AgentSettings) -> str:
    if settings.token_file is None:
        origin, text = (
            "KERNELVAR_TOKEN",
            settings.token.get_secret_value() if settings.token else "",
        )
    else:
        origin = f"The token file {settings.token_file}"
        try:
            data = settings.token_file.read_bytes()
        except OSError as error:
            raise InputError(f"{origin} cannot be read: {error.strerror}") from None
        text = data.decode(json.detect_encoding(data), errors="replace")
    if not re.fullmatch(r"[!-~]+", token := text.strip()):
        raise InputError(f"{origin} must hold one token and nothing else")
    return token


def _trust(settings: AgentSettings) -> ssl.SSLContext:
    if settings.ca_file is not None:
        try:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            context.load_verify_locations(cadata=_certificates(settings.ca_file.read_bytes()))
            return context
        except (ssl.SSLError, ValueError):
            raise InputError(f"The CA file {settings.ca_file} holds no certificate") from None
        except OSError as error:
            message = f"The CA file {settings.ca_file} cannot be read: {error.strerror}"
            raise InputError(message) from None
    if urlsplit(settings.operator_url).scheme == "https":
        return ssl.create_default_context()
    return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # unused, so spare loading the system's roots


def _certificates(data: bytes) -> bytes:
    """DER, from PEM text in any Unicode encoding or from DER itself."""
    text = data.decode(json.detect_encoding(data), errors="replace")
    blocks = re.findall(r"-----BEGIN CERTIFICATE-----(.*?)-----END", text, re.DOTALL)
    return b"".join(map(base64.b64decode, blocks)) or data


def _problem_detail(body: bytes) -> str | None:
    try:
        problem = json.loads(body)
        return " ".join(map(str, [problem["detail"], *problem.get("problems", [])[:1]]))
    except (ValueError, LookupError, TypeError, RecursionError):
        return None
