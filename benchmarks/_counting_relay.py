"""A TCP relay on loopback that counts what passes between it and its clients. Linux only."""

import select
import socket
import struct
import threading
from collections import Counter
from contextlib import suppress

_SEGMENT_BYTES = 1460  # as on Ethernet
_SEGMENTS = struct.Struct("136xII")  # tcpi_segs_out and tcpi_segs_in of struct tcp_info


class CountingRelay:
    def __init__(self, target_port: int) -> None:
        self._target = ("127.0.0.1", target_port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, _SEGMENT_BYTES)
        self.port: int = self._listener.getsockname()[1]
        self._counts: list[Counter[str]] = []
        threading.Thread(target=self._accept, daemon=True).start()

    def totals(self) -> Counter[str]:
        """`bytes` of TCP payload both ways, `packets` with acknowledgements, and `connections`."""
        return sum(self._counts, Counter())

    def _accept(self) -> None:
        while True:
            near, _ = self._listener.accept()
            self._counts.append(Counter(connections=1, bytes=0, packets=0))
            threading.Thread(target=self._copy, args=(near, self._counts[-1]), daemon=True).start()

    def _copy(self, near: socket.socket, counts: Counter[str]) -> None:
        with near, socket.create_connection(self._target) as far, suppress(OSError):
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while True:
                source = select.select([near, far], [], [])[0][0]
                data = source.recv(1 << 16)
                (far if source is near else near).sendall(data)
                info = near.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _SEGMENTS.size)
                counts["packets"] = sum(_SEGMENTS.unpack(info))
                counts["bytes"] += len(data)
                if not data:
                    return
