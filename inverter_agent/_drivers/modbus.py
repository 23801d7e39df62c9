"""Any Modbus device or rig, from a register map."""

from collections.abc import Iterable
from dataclasses import dataclass

from inverter_agent._driver import DeviceError, DeviceInfo, Driver, DriverConfig, Measurement
from inverter_agent._maps.reader import read_map
from inverter_agent._maps.registers import Location, RegisterMap
from inverter_agent._modbus.address import parse_address
from inverter_agent._modbus.link import Link, RefusedError, Unit
from shared._errors import InputError

_HEARTBEAT_WRAP = 0x7FFF  # fits every type


@dataclass
class _Run:
    """Adjacent registers. Read in one request, they come from one step of a simulation."""

    first: Location
    size: int
    members: dict[str, Location]


class ModbusMapDriver(Driver):
    def __init__(self, config: DriverConfig) -> None:
        if config.meter is not None or config.meter_unit is not None:
            raise InputError("The modbus driver takes its meter from the map, not from --meter")
        self._config = config
        self._map = read_map(config.map_file, RegisterMap)
        self._unit_id = self._map.unit if config.unit is None else config.unit
        self._link = Link(parse_address(config.device), config.timeout_s)
        self._runs = _runs(self._map.inputs().items())
        self._setpoint_kvar = 0.0
        self._beats = 0

    def read(self) -> Measurement:
        words: dict[str, list[int]] = {}
        for run in self._runs:
            try:
                block = self._read(run.first, run.size)
            except RefusedError as error:
                raise DeviceError(f"{', '.join(run.members)}: {error}") from error
            for name, place in run.members.items():
                start = place.address - run.first.address
                words[name] = block[start : start + place.size]
        sources, running = self._map.measurements.sources(), self._map.running
        values = {name: source.value(words[name]) for name, source in sources.items()}
        is_running = running is None or running.is_running(words["running"])
        return self._map.measurement(values, self._config, None if is_running else "not running")

    def write(self, q_kvar: float) -> float:
        rig = self._map
        if rig.setpoint is None:
            raise DeviceError("the map has no setpoint")
        words = rig.setpoint.words(q_kvar)
        self._ensure("setpoint", rig.setpoint, words)
        if rig.heartbeat is not None:
            self._beats = self._beats % _HEARTBEAT_WRAP + 1
            self._write("heartbeat", rig.heartbeat, rig.heartbeat.encode(self._beats))
        if rig.enable is not None:  # last, so that an old setpoint never acts
            self._ensure("enable", rig.enable, rig.enable.encode(rig.enable.on))
        self._setpoint_kvar = q_kvar
        return rig.setpoint.decode(words) * rig.setpoint.factor

    def hold(self) -> None:
        """A model that was restarted has lost its setpoint, and gets it again."""
        self.write(self._setpoint_kvar)

    def release(self) -> None:
        rig = self._map
        if rig.enable is not None:
            self._write("enable", rig.enable, rig.enable.encode(rig.enable.off))
        if rig.setpoint is not None:
            self._write("setpoint", rig.setpoint, rig.setpoint.words(0.0))

    def describe(self) -> DeviceInfo:
        rig, setpoint = self._map, self._map.setpoint
        return DeviceInfo(
            manufacturer=rig.manufacturer,
            model=rig.model,
            setpoint=f"holding register {setpoint.address}, {setpoint.type}" if setpoint else None,
            reversion_timer=rig.heartbeat is not None,
            details={"unit": self._unit_id},
        )

    def close(self) -> None:
        self._link.close()

    def _locate(self, place: Location) -> tuple[Unit, int]:
        unit = Unit(self._link, self._unit_id if place.unit is None else place.unit)
        return unit, place.address - self._map.first_address

    def _read(self, place: Location, size: int) -> list[int]:
        unit, address = self._locate(place)
        if place.table == "coil" or place.table == "discrete":
            return [unit.read_bit(address, place.table)]
        return unit.read(address, size, place.table)

    def _write(self, name: str, place: Location, words: list[int]) -> None:
        unit, address = self._locate(place)
        try:
            if place.is_bit:
                unit.write_coil(address, bool(words[0]))
            else:
                unit.write(address, words)
        except RefusedError as error:
            raise DeviceError(f"{name}: {error}") from error

    def _ensure(self, name: str, place: Location, words: list[int]) -> None:
        try:
            differs = self._read(place, place.size) != words
        except RefusedError:  # it can only be written
            differs = True
        if differs:
            self._write(name, place, words)


def _runs(places: Iterable[tuple[str, Location]]) -> list[_Run]:
    """Gaps are never read, since devices refuse an address that holds nothing."""
    runs: list[_Run] = []
    for name, place in sorted(places, key=lambda x: (str(x[1].unit), x[1].table, x[1].address)):
        run = runs[-1] if runs else None
        if (
            run is None
            or place.is_bit
            or (place.unit, place.table) != (run.first.unit, run.first.table)
            or place.address > run.first.address + run.size
        ):
            runs.append(run := _Run(place, 0, {}))
        run.size = max(run.size, place.address + place.size - run.first.address)
        run.members[name] = place
    return runs
