"""The discrete-event clock that operator, agents and the lab itself run on."""

import secrets
import selectors
import socket
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Self

from shared._lockstep import EPOCH, MICROSECOND

_LONGEST_REQUEST = 1024


@dataclass(eq=False)
class _Peer:
    connection: socket.socket
    unread: bytes = b""
    client: bytes = b""
    name: bytes | None = None  # None: not a timer
    deadline_us: int | None = None  # None: awake
    woken_at: float = 0.0


class ClockServer:
    """Serves the protocol of `shared._lockstep` from a thread.

    Timers with the same deadline wake in the order of their names, and those that share a name
    wake together. `speed` caps simulated seconds for each real second. A timer that stays awake
    for `patience_s` real seconds is taken to hang, and time goes on without it until it sleeps.
    """

    def __init__(
        self,
        start: datetime,
        host: str = "127.0.0.1",
        port: int = 0,
        *,
        speed: float | None = None,
        patience_s: float = 600.0,
    ) -> None:
        self.speed = speed
        self._patience_s = patience_s
        self._time_us = (start - EPOCH) // MICROSECOND
        self._advanced_at = time.monotonic()
        self._run = secrets.token_hex(4).encode()
        self._listener = socket.create_server((host, port), backlog=1024)
        self._listener.setblocking(False)
        self.port: int = self._listener.getsockname()[1]
        self.address = f"{'127.0.0.1' if host == '0.0.0.0' else host}:{self.port}"
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._listener, selectors.EVENT_READ)
        self._timers: list[_Peer] = []
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="clock", daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def now(self) -> datetime:
        return EPOCH + self._time_us * MICROSECOND

    def seconds(self) -> float:
        return self._time_us / 1e6

    def participants(self, kind: str = "") -> int:
        """How many clients have a timer open whose name starts with `kind`."""
        timers, prefix = tuple(self._timers), kind.encode()
        return len({timer.client for timer in timers if (timer.name or b"").startswith(prefix)})

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _serve(self) -> None:
        while not self._closing.is_set():
            for key, _ in self._selector.select(min(self._advance(), 0.05)):
                if key.data is None:
                    self._accept()
                else:
                    self._receive(key.data)
        for key in list(self._selector.get_map().values()):
            (self._listener if key.data is None else key.data.connection).close()
        self._selector.close()

    def _advance(self) -> float:
        """Wake the next timers if it is their turn. Returns the real seconds to wait."""
        real = time.monotonic()
        turns = []
        for timer in self._timers:
            if timer.deadline_us is not None:
                turns.append((timer.deadline_us, timer.name))
            elif real - timer.woken_at < self._patience_s:
                return 1.0
        if not turns:
            return 1.0
        turn = min(turns)
        if turn[0] > self._time_us:
            due_at = real
            if self.speed is not None:
                due_at = self._advanced_at + (turn[0] - self._time_us) / 1e6 / self.speed
            if real < due_at:
                return due_at - real
            # Small delays are made up for; a long one is not followed by a rush.
            self._time_us, self._advanced_at = turn[0], max(due_at, real - 1.0)
        for timer in self._timers:
            if (timer.deadline_us, timer.name) == turn:
                self._wake(timer)
        return 1.0

    def _accept(self) -> None:
        with suppress(OSError):
            connection, _ = self._listener.accept()
            connection.setblocking(False)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._selector.register(connection, selectors.EVENT_READ, _Peer(connection))

    def _receive(self, peer: _Peer) -> None:
        try:
            chunk = peer.connection.recv(_LONGEST_REQUEST)
            *requests, peer.unread = (peer.unread + chunk).split(b"\n")
            if not chunk or len(peer.unread) > _LONGEST_REQUEST:
                raise ConnectionError
            for request in requests:
                self._handle(peer, request)
        except (OSError, ValueError):
            self._selector.unregister(peer.connection)
            peer.connection.close()
            if peer.name is not None:
                self._timers.remove(peer)

    def _handle(self, peer: _Peer, request: bytes) -> None:
        verb, _, argument = request.partition(b" ")
        if verb == b"now":
            self._answer(peer)
        elif verb == b"open" and peer.name is None:
            peer.client, _, peer.name = argument.partition(b" ")
            self._timers.append(peer)
            self._wake(peer)
        elif verb == b"sleep" and peer.name is not None and int(argument) < 2**57:
            peer.deadline_us = int(argument)
        elif verb == b"cancel":
            if peer.deadline_us is not None:
                self._wake(peer)
        else:
            raise ValueError(request)

    def _wake(self, timer: _Peer) -> None:
        timer.deadline_us, timer.woken_at = None, time.monotonic()
        self._answer(timer)

    def _answer(self, peer: _Peer) -> None:
        # A dead peer is dropped when its connection reads as closed.
        with suppress(OSError):
            peer.connection.send(b"%s %d\n" % (self._run, self._time_us))
