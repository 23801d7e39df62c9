"""Serves devices over Modbus TCP. The lab's only use of pymodbus."""

import asyncio
import logging
import threading
from collections.abc import Coroutine, Sequence
from typing import Any, TypeVar, cast

from pymodbus.constants import ExcCodes
from pymodbus.pdu import ModbusPDU
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from feeder_lab._errors import LabError
from feeder_lab._sunspec.devices import BadValueError, Device, NotWritableError
from feeder_lab._sunspec.quirks import Quirk, Reception
from feeder_lab._sunspec.registers import BASE_ADDRESS

_HOLDING_REGISTER_FUNCTIONS = (3, 6, 16)

T = TypeVar("T")


class ModbusServer:
    """Any number of ports, all answered by one thread."""

    def __init__(self, quirk: Quirk | None = None) -> None:
        self._quirk = quirk
        # A client that probes for units that are not there is no fault of ours.
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
        self._servers: list[ModbusTcpServer] = []
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="modbus", daemon=True)
        self._thread.start()

    def listen(self, host: str, port: int, devices: Sequence[Device]) -> int:
        """Serve the devices, each at its unit. Port 0 picks a free one. Returns the port."""
        return self._run(self._listen(host, port, devices))

    def close(self) -> None:
        for server in self._servers:
            self._run(server.shutdown())  # type: ignore[no-untyped-call]
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _run(self, coroutine: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()

    async def _listen(self, host: str, port: int, devices: Sequence[Device]) -> int:
        reception = Reception(self._quirk)

        def heard(is_reply: bool, pdu: ModbusPDU) -> Any:
            """pymodbus leaves a request unanswered if it gets None for it."""
            return pdu if is_reply or reception.hears(pdu.function_code) else None

        server = ModbusTcpServer(
            [_expose(device, reception) for device in devices],
            address=(host, port),
            trace_pdu=heard,
            trace_connect=reception.connected,
        )
        try:
            await server.serve_forever(background=True)
        except (RuntimeError, OverflowError):
            raise LabError(
                f"cannot serve Modbus on {host}:{port}: the port is in use or the address is "
                "not this machine's. Choose others with --host and --port"
            ) from None
        self._servers.append(server)
        return int(cast(asyncio.Server, server.transport).sockets[0].getsockname()[1])


def _expose(device: Device, reception: Reception) -> SimDevice:
    async def access(
        function: int,
        first_address: int,
        address: int,
        count: int,
        registers: list[int],
        values: list[int] | list[bool] | None,
    ) -> ExcCodes | None:
        if function not in _HOLDING_REGISTER_FUNCTIONS:
            return ExcCodes.ILLEGAL_FUNCTION
        if reception.is_busy:
            return ExcCodes.DEVICE_BUSY
        index = address - first_address
        try:
            if values is not None:
                device.write(index, values)
            elif function == 3:  # the answer to a write of one word echoes that word
                registers[index : index + count] = device.read(index, count)
        except NotWritableError:
            return ExcCodes.ILLEGAL_ADDRESS
        except BadValueError:
            return ExcCodes.ILLEGAL_VALUE
        return None

    block = SimData(BASE_ADDRESS, values=[0] * len(device), datatype=DataType.REGISTERS)
    return SimDevice(device.unit, simdata=[block], action=access)
