"""A Modbus server that shares no code with the client under test, and can misbehave."""

import os
import select
import socket
import struct
import threading
import tty
from collections import defaultdict
from contextlib import suppress
from typing import NamedTuple

_TABLES = {1: "coil", 2: "discrete", 3: "holding", 4: "input", 5: "coil", 6: "holding"}
_TABLES[16] = "holding"


class Request(NamedTuple):
    unit: int
    function: int
    address: int
    count: int
    words: tuple[int, ...] | None  # None for a read

    def covers(self, address):
        return self.address <= address < self.address + self.count


class Registers:
    """One unit's tables. `before` may return an exception code, or "silence"."""

    def __init__(self, **tables):
        self.tables = defaultdict(dict, tables)
        self.requests = []
        self.before = lambda request: None
        self.after = lambda request: None

    def writes(self):
        return [(r.address, *r.words) for r in self.requests if r.words is not None]

    def answer(self, unit, pdu):
        function, address, count = struct.unpack(">BHH", pdu[:5])
        words = {5: (int(bool(count)),), 6: (count,)}.get(function)
        if function == 16:
            words = struct.unpack(f">{count}H", pdu[6:])
        request = Request(unit, function, address, len(words) if words else count, words)
        self.requests.append(request)
        refusal = self.before(request)
        if refusal == "silence":
            return None
        table, span = self.tables[_TABLES[function]], range(address, address + request.count)
        if refusal or request.count > 125 or any(at not in table for at in span):
            return bytes([function | 0x80, refusal or 2])
        if words:
            table.update(zip(span, words, strict=True))
            reply = pdu[:5]
        elif function <= 2:
            reply = bytes([function, 1, sum(table[at] << (at - address) for at in span)])
        else:
            reply = struct.pack(f">BB{count}H", function, 2 * count, *(table[at] for at in span))
        self.after(request)
        return reply


class Server:
    """Over TCP. The port is reserved at once, and refuses connections until `listen`."""

    def __init__(self, units, *, one_client=False, rtu_framing=False):
        self.units = units
        self.connections = []
        self.accepted = 0
        self._one_client = one_client
        self._rtu_framing = rtu_framing
        self._listener = socket.socket()
        self._listener.bind(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"

    def listen(self):
        self._listener.listen()
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def drop_clients(self):
        for connection in list(self.connections):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def close(self):
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.drop_clients()

    def _accept(self):
        with suppress(OSError):
            while True:
                connection, _ = self._listener.accept()
                if self._one_client and self.connections:
                    connection.close()
                    continue
                self.accepted += 1
                self.connections.append(connection)
                threading.Thread(target=self._serve, args=[connection], daemon=True).start()

    def _serve(self, connection):
        with connection, connection.makefile("rb") as stream, suppress(OSError, struct.error):
            while True:
                if self._rtu_framing:
                    connection.sendall(_answer_rtu(self.units, stream.read))
                    continue
                transaction, _, length, unit = struct.unpack(">HHHB", stream.read(7))
                pdu = stream.read(length - 1)
                device = self.units.get(unit)
                if reply := device.answer(unit, pdu) if device else bytes([pdu[0] | 0x80, 11]):
                    header = struct.pack(">HHHB", transaction, 0, len(reply) + 1, unit)
                    connection.sendall(header + reply)
        self.connections.remove(connection)


class SerialServer:
    """Over RTU, on a pseudo-terminal."""

    def __init__(self, units):
        self._units = units
        self._ours, self._theirs = os.openpty()
        tty.setraw(self._theirs)
        self.address = os.ttyname(self._theirs)
        self._closing = False
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def close(self):
        self._closing = True
        self._thread.join()
        os.close(self._ours)
        os.close(self._theirs)

    def _serve(self):
        while not self._closing:
            if select.select([self._ours], [], [], 0.05)[0]:
                os.write(self._ours, _answer_rtu(self._units, self._read))

    def _read(self, count):
        return b"".join(os.read(self._ours, 1) for _ in range(count))


def _answer_rtu(units, read):
    frame = read(8)
    unit, function, byte_count, _ = struct.unpack(">BB4xBB", frame)
    frame += read(byte_count + 1) if function == 16 else b""
    assert frame[-2:] == _crc(frame[:-2])
    reply = units[unit].answer(unit, frame[1:-2]) if unit in units else None
    return bytes([unit]) + reply + _crc(bytes([unit]) + reply) if reply else b""


def _crc(data):
    crc = 0xFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return struct.pack("<H", crc)
