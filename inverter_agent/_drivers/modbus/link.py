"""The one module that touches pymodbus. Its failures leave here as `DeviceError`."""

import logging
import socket
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from pymodbus import FramerType, ModbusException
from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.exceptions import ConnectionException
from pymodbus.pdu import ModbusPDU

from inverter_agent._drivers.interface import DeviceError
from inverter_agent._drivers.modbus.address import SerialAddress, TcpAddress
from inverter_agent._drivers.modbus.pace import Pace

Client = ModbusTcpClient | ModbusSerialClient
Table = Literal["holding", "input"]

_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    5: "still at work",
    6: "device busy",
    10: "no gateway path",
    11: "no answer behind the gateway",
}
_BUSY_WAITS_S = (0.05, 0.25, 1.0)
_DEAF_S = 5.0  # some devices ignore requests for a while after each connect

# Every failure is reported through DeviceError; pymodbus would repeat it with a frame dump.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)


class UnreachableError(DeviceError):
    """No connection could be made."""


class UnansweredError(DeviceError):
    """The device was silent, or hung up."""


class RefusedError(DeviceError):
    """The device answered with a Modbus exception."""

    def __init__(self, message: str, code: int) -> None:
        super().__init__(message)
        self.code = code

    @property
    def is_illegal_request(self) -> bool:
        """The request itself is at fault, so asking in another way may work."""
        return self.code in (2, 3)

    @property
    def is_busy(self) -> bool:
        """The answer says nothing of the request, which may work later."""
        return self.code in (5, 6, 10, 11)


class Link:
    """One connection, shared by all units behind it: many devices accept only one client."""

    def __init__(self, address: TcpAddress | SerialAddress, timeout_s: float) -> None:
        self.address = address
        self._timeout_s = timeout_s
        self._client: Client | None = None
        self._connected_at = 0.0
        self._pace = Pace(address.request_gap_s)
        # Only Modbus TCP numbers its requests. Elsewhere a late reply could pass for the next.
        self._numbered = isinstance(address, TcpAddress) and not address.rtu_framing
        self.without_function_6: set[int] = set()  # unit ids

    def request(self, what: str, send: Callable[[Client], ModbusPDU]) -> ModbusPDU:
        """Ask again after a silence or a busy reply: every request here is safe to repeat."""
        reply = self._exchange(what, send)
        for wait_s in _BUSY_WAITS_S:
            if not (reply.isError() and reply.exception_code in (5, 6)):
                break
            if not self._pace.may_retry(wait_s):
                break
            time.sleep(wait_s)
            if not (reply := self._exchange(what, send)).isError():
                self._pace.widen(wait_s)
        if reply.isError():
            code = reply.exception_code
            name = _EXCEPTIONS.get(code, "unknown")
            raise RefusedError(f"{self.address} refused {what}: exception {code}, {name}", code)
        return reply

    def _exchange(self, what: str, send: Callable[[Client], ModbusPDU]) -> ModbusPDU:
        hurried, repeated = self._pace.wait(), False
        while True:
            reused = self._client is not None
            if self._client is None:
                self._client, self._connected_at = self._connect(), time.monotonic()
                time.sleep(self.address.connect_pause_s)
            young = time.monotonic() - self._connected_at < _DEAF_S
            try:
                reply = send(self._client)
            except (ConnectionException, OSError) as error:
                self.close()
                if reused:  # devices drop idle connections
                    continue
                raise UnansweredError(
                    f"{self.address} closed the connection; it may allow only one client"
                ) from error
            except ModbusException as error:
                if self._numbered and not repeated and self._pace.may_retry(self._timeout_s):
                    repeated = True
                    continue
                if hurried and not self._numbered:
                    self._pace.widen()
                if not (young and self._numbered):
                    self.close()
                raise UnansweredError(
                    f"{self.address} gave no valid answer to {what} within {self._timeout_s:g} s"
                ) from error
            if hurried and repeated:
                self._pace.widen()
            self._pace.answered()
            return reply

    def close(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            client.close()  # type: ignore[no-untyped-call]

    def _connect(self) -> Client:
        address = self.address
        if isinstance(address, SerialAddress):
            serial = ModbusSerialClient(
                address.port,
                baudrate=address.baud,
                parity=address.parity,
                stopbits=address.stopbits,
                timeout=self._timeout_s,
                retries=0,
            )
            if not serial.connect():
                raise UnreachableError(
                    f"cannot open {address}: check that it exists, that this user may use it "
                    "and that no other program has it open"
                )
            return serial
        client = ModbusTcpClient(
            address.host,
            port=address.port,
            framer=FramerType.RTU if address.rtu_framing else FramerType.SOCKET,
            timeout=self._timeout_s,
            retries=0,
        )
        try:  # pymodbus's own connect() swallows the cause
            client.socket = socket.create_connection((address.host, address.port), self._timeout_s)
        except OSError as error:
            cause = error.strerror or error
            raise UnreachableError(f"cannot connect to {address}: {cause}") from error
        return client


@dataclass(frozen=True)
class Unit:
    """The registers of one unit id on a link. Addresses are as on the wire, from 0."""

    link: Link
    id: int

    def __str__(self) -> str:
        return f"{self.link.address} unit {self.id}"

    def read(self, address: int, count: int, table: Table = "holding") -> list[int]:
        what = f"a read of {count} registers at {address} (unit {self.id})"
        if address + count > 0x10000:
            raise RefusedError(f"{what} runs past the last register", 2)
        reply = self.link.request(
            what,
            lambda client: (
                client.read_holding_registers if table == "holding" else client.read_input_registers
            )(address, count=count, device_id=self.id),
        )
        if len(reply.registers) != count:
            self.link.close()
            raise RefusedError(f"{self.link.address} gave {len(reply.registers)} for {what}", 2)
        return list(reply.registers)

    def write(self, address: int, words: Sequence[int]) -> None:
        what = f"a write at {address} (unit {self.id})"
        if len(words) == 1 and self.id not in self.link.without_function_6:
            try:
                self.link.request(
                    what, lambda client: client.write_register(address, words[0], device_id=self.id)
                )
                return
            except (RefusedError, UnansweredError) as error:
                # Some devices have only the multiple-register write, and not all of them say so.
                if isinstance(error, RefusedError) and error.code != 1:
                    raise
        self.link.request(
            what, lambda client: client.write_registers(address, list(words), device_id=self.id)
        )
        if len(words) == 1:
            self.link.without_function_6.add(self.id)

    def read_bit(self, address: int, table: Literal["coil", "discrete"]) -> bool:
        reply = self.link.request(
            f"a read of {table} {address} (unit {self.id})",
            lambda client: (client.read_coils if table == "coil" else client.read_discrete_inputs)(
                address, device_id=self.id
            ),
        )
        return any(reply.bits[:1])

    def write_coil(self, address: int, value: bool) -> None:
        self.link.request(
            f"a write of coil {address} (unit {self.id})",
            lambda client: client.write_coil(address, value, device_id=self.id),
        )
