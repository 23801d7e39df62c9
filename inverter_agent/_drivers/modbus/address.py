"""Where a Modbus device is: `HOST:PORT`, or `/dev/ttyUSB0?baud=9600&parity=E`."""

import re
from dataclasses import dataclass
from urllib.parse import parse_qsl, urlsplit

from shared._errors import InputError

_WAITS = dict.fromkeys(("connect_pause_s", "request_gap_s"), r"\d(\.\d+)?|10")
_SERIAL_OPTIONS = {"baud": r"[1-9]\d{1,6}", "parity": "[NEOneo]", "stopbits": "[12]"} | _WAITS
_TCP_OPTIONS = {"framing": "tcp|rtu"} | _WAITS


@dataclass(frozen=True, kw_only=True)
class _Waits:
    connect_pause_s: float = 0.0
    request_gap_s: float = 0.0


@dataclass(frozen=True)
class TcpAddress(_Waits):
    host: str
    port: int = 502
    rtu_framing: bool = False  # a serial gateway that passes frames through unchanged

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class SerialAddress(_Waits):
    port: str
    baud: int = 9600
    parity: str = "N"
    stopbits: int = 1

    def __str__(self) -> str:
        return self.port


def parse_address(text: str) -> TcpAddress | SerialAddress:
    place, _, query = text.strip().removeprefix("tcp://").partition("?")
    if place.startswith(("/", ".")) or re.fullmatch(r"COM\d+", place, re.IGNORECASE):
        options = _options(text, query, _SERIAL_OPTIONS)
        return SerialAddress(
            place,
            int(options.get("baud", 9600)),
            options.get("parity", "N").upper(),
            int(options.get("stopbits", 1)),
            **_waits(options),
        )
    options = _options(text, query, _TCP_OPTIONS)
    try:
        parts = urlsplit(f"//{place}")
        host, port = parts.hostname or "", parts.port
        host.encode("idna")
    except ValueError:
        host = ""
    if not host or port == 0 or parts.path.strip("/") or re.search(r"[\s@]", place):
        raise InputError(
            f"{text!r} is not a device address. Give HOST:PORT, such as 192.0.2.10:502, "
            "or a serial port, such as /dev/ttyUSB0?baud=9600"
        )
    return TcpAddress(host, port or 502, options.get("framing") == "rtu", **_waits(options))


def _waits(options: dict[str, str]) -> dict[str, float]:
    return {name: float(options[name]) for name in _WAITS if name in options}


def _options(text: str, query: str, allowed: dict[str, str]) -> dict[str, str]:
    options = dict(parse_qsl(query, keep_blank_values=True))
    for name, value in options.items():
        if name not in allowed:
            raise InputError(f"{text!r}: unknown option {name!r}; known: {', '.join(allowed)}")
        if not re.fullmatch(allowed[name], value):
            raise InputError(f"{text!r}: {name} cannot be {value!r}")
    return options
