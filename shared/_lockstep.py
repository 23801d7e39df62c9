"""The client of the lab's simulated clock.

Simulated time advances only while every open timer sleeps. Each timer is one TCP connection, so
the timers of a process that dies close with it. The protocol is lines of text, with times in
microseconds since 1970, and every request but `cancel` is answered by `RUN TIME`:

    now                 answered at once
    open CLIENT NAME    makes this connection a timer, awake
    sleep TIME          answered when the clock gets there
    cancel              has a pending `sleep` answered at once

RUN names one run of the server. While no server answers, time goes on at its real pace.
"""

import math
import secrets
import socket
import threading
import time
from datetime import UTC, datetime, timedelta

from shared._clock import Clock, SystemClock, Timer
from shared._errors import InputError, KernelvarError

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)

_ANSWER_TIMEOUT_S = 30.0
_POLL_S = 0.05
_RETRY_S = 0.25


class ClockError(KernelvarError):
    """The simulated clock cannot be reached."""


def connect_clock(address: str | None, *, wait_s: float = 60.0) -> Clock:
    """The lab's clock at `HOST:PORT`, or the machine's own for no address."""
    if not address:
        return SystemClock()
    host, _, port = address.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 65536):
        raise InputError(f"the clock's address must be HOST:PORT, not {address!r}")
    return LockstepClock((host.strip("[]"), int(port)), wait_s)


class _Link:
    """One connection to the server. Every failure is an OSError."""

    def __init__(self, address: tuple[str, int]) -> None:
        self._socket = socket.create_connection(address, timeout=2.0)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self._pending = b""

    def send(self, request: str) -> None:
        self._socket.sendall(request.encode() + b"\n")

    def receive(self, timeout_s: float = _ANSWER_TIMEOUT_S) -> tuple[bytes, int]:
        self._socket.settimeout(timeout_s)
        while not self._pending.endswith(b"\n"):
            chunk = self._socket.recv(256)
            if not chunk or len(self._pending) > 256:
                raise ConnectionError("the clock closed the connection")
            self._pending += chunk
        answer, self._pending = self._pending, b""
        try:
            run, microseconds = answer.split()
            return run, int(microseconds)
        except ValueError:
            raise ConnectionError("what answers there is not a lab's clock") from None

    def close(self) -> None:
        self._socket.close()


class LockstepClock:
    """Simulated time, kept by the lab."""

    def __init__(self, address: tuple[str, int], wait_s: float) -> None:
        self._address = address
        self._client = secrets.token_hex(8)
        self._lock = threading.RLock()
        self._link: _Link | None = None
        self._retry_at = 0.0
        self._awake: set[_LockstepTimer] = set()
        self._run = b""
        self._time_us = 0
        self._monotonic_us = 0
        self._offset_us = 0  # time of day less monotonic time; changes when the lab restarts
        self._lost_at: float | None = None
        give_up_at = time.monotonic() + wait_s
        while not self._ask():
            if time.monotonic() >= give_up_at:
                raise ClockError(
                    f"no clock answers at {address[0]}:{address[1]}: start the lab, "
                    "or unset KERNELVAR_CLOCK to run in real time"
                )
            time.sleep(_POLL_S)

    def now(self) -> datetime:
        return EPOCH + self._read()[0] * MICROSECOND

    def monotonic(self) -> float:
        return self._read()[1] / 1e6

    def timer(self, name: str) -> Timer:
        return _LockstepTimer(self, name)

    def close(self) -> None:
        with self._lock:
            if self._link is not None:
                self._link.close()
                self._link = None

    def _read(self) -> tuple[int, int]:
        with self._lock:
            # Time stands still while one of our timers is awake, so there is no need to ask.
            if not self._awake and not self._ask():
                self._coast()
            return self._time_us, self._monotonic_us

    def _ask(self) -> bool:
        if self._link is None and time.monotonic() < self._retry_at:
            return False
        try:
            self._link = self._link or _Link(self._address)
            self._link.send("now")
            self._observe(*self._link.receive())
        except OSError:
            self.close()
            self._retry_at = time.monotonic() + _RETRY_S
            return False
        return True

    def _coast(self) -> None:
        real = time.monotonic()
        elapsed_us = 0 if self._lost_at is None else round((real - self._lost_at) * 1e6)
        self._lost_at = real
        self._time_us += elapsed_us
        self._monotonic_us += elapsed_us

    def _observe(self, run: bytes, time_us: int) -> None:
        with self._lock:
            if run != self._run:
                self._offset_us = time_us - self._monotonic_us if self._run else 0
                self._run, self._time_us = run, time_us
            # Answers on different connections can overtake each other.
            self._time_us = max(self._time_us, time_us)
            self._monotonic_us = self._time_us - self._offset_us
            self._lost_at = None


class _LockstepTimer:
    def __init__(self, clock: LockstepClock, name: str) -> None:
        self._clock = clock
        self._opening = f"open {clock._client} {' '.join(name.split())[:200]}"
        self._link: _Link | None = None
        try:
            self._open()
        except OSError:
            self.close()

    def wait_until(self, deadline: float, stop: threading.Event) -> bool:
        while not stop.is_set():
            try:
                link = self._link or self._open()
                if self._clock.monotonic() >= deadline:
                    return True
                self._sleep(link, deadline, stop)
            except OSError:
                self.close()
                remaining_s = deadline - self._clock.monotonic()
                if remaining_s <= 0:
                    return not stop.is_set()
                stop.wait(min(remaining_s, _RETRY_S))
        return False

    def close(self) -> None:
        with self._clock._lock:
            self._clock._awake.discard(self)
        link, self._link = self._link, None
        if link is not None:
            link.close()

    def _open(self) -> _Link:
        link = self._link = _Link(self._clock._address)
        link.send(self._opening)
        self._wake(link.receive())
        return link

    def _sleep(self, link: _Link, deadline: float, stop: threading.Event) -> None:
        with self._clock._lock:
            self._clock._awake.discard(self)
            deadline_us = max(math.ceil(min(deadline, 1e10) * 1e6), self._clock._monotonic_us + 1)
            deadline_us += self._clock._offset_us
        link.send(f"sleep {deadline_us}")
        while not stop.is_set():
            try:
                self._wake(link.receive(_POLL_S))
            except TimeoutError:
                continue
            return
        link.send("cancel")
        self._wake(link.receive(2.0))

    def _wake(self, answer: tuple[bytes, int]) -> None:
        with self._clock._lock:
            self._clock._observe(*answer)
            self._clock._awake.add(self)
