"""A TCP relay on loopback that can drop or stall what passes through it."""

import socket
import threading
from contextlib import suppress


class Relay:
    def __init__(self, target_port):
        self._target = ("127.0.0.1", target_port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._connections = []
        self._dropping = False
        self._flowing = threading.Event()
        self._flowing.set()
        threading.Thread(target=self._accept, daemon=True).start()

    def drop(self):
        self._dropping = True
        while self._connections:
            _hang_up(self._connections.pop())

    def stall(self):
        """Hold everything back. It is delivered late, once the relay is mended."""
        self._flowing.clear()

    def mend(self):
        self._dropping = False
        self._flowing.set()

    def close(self):
        _hang_up(self._listener)
        self.drop()
        self._flowing.set()

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                if self._dropping:
                    _hang_up(near)
                    continue
                far = socket.create_connection(self._target)
                self._connections += [near, far]
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source, sink):
        with suppress(OSError):
            while data := source.recv(4096):
                self._flowing.wait()
                sink.sendall(data)
        _hang_up(sink)


def _hang_up(connection):
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
    connection.close()
