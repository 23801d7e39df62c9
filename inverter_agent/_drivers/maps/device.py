"""A Modbus device, read and written at the places of its map."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from inverter_agent._drivers.interface import DeviceError, DriverConfig
from inverter_agent._drivers.maps.locations import Location, ScaledLocation
from inverter_agent._drivers.maps.registers import LONGEST_READ, RegisterMap
from inverter_agent._drivers.modbus.address import parse_address
from inverter_agent._drivers.modbus.link import Link, RefusedError, Unit

Words = list[int]


@dataclass
class _Run:
    """Adjacent registers. Read in one request, they come from one step of a simulation."""

    first: Location
    extent: range
    names: list[str]


class MappedDevice:
    def __init__(self, rig: RegisterMap, config: DriverConfig) -> None:
        address = parse_address(config.device)
        address = replace(
            address,
            connect_pause_s=address.connect_pause_s or rig.connect_pause_s,
            request_gap_s=address.request_gap_s or rig.request_gap_s,
        )
        self.link = Link(address, config.timeout_s)
        self.unit_id = rig.unit if config.unit is None else config.unit
        self._first_address = rig.first_address

    def read_all(self, places: Mapping[str, Location]) -> dict[str, Callable[[Location], Words]]:
        """By name, a view of the one reply that holds a place's whole extent."""
        views: dict[str, Callable[[Location], Words]] = {}
        for run in _runs(places):
            try:
                block = self._read(run.first, run.extent)
            except RefusedError as error:
                raise DeviceError(f"{', '.join(run.names)}: {error}") from error
            views |= dict.fromkeys(run.names, _view(block, run.extent.start))
        return views

    def read(self, name: str, place: Location) -> Words:
        return self.read_all({name: place})[name](place)

    def count(self, place: ScaledLocation) -> float:
        """What one count of a place stands for at present."""
        factor = place.exponent_at
        count = place.count(factor.decode(self.read("scale_factor", factor)) if factor else 0)
        if count is None:
            raise DeviceError(f"the scale factor at {place.scale_factor} has no value")
        return count

    def read_back(self, place: Location) -> Words | None:
        """None if the place can only be written."""
        try:
            return self._read(place, range(place.address, place.address + place.size))
        except RefusedError as error:
            if error.is_busy:
                raise
            return None

    def write(self, name: str, place: Location, words: Words) -> None:
        unit, address = self._unit(place), place.address - self._first_address
        try:
            if place.is_bit:
                unit.write_coil(address, bool(words[0]))
            else:
                unit.write(address, words)
        except RefusedError as error:
            raise RefusedError(f"{name}: {error}", error.code) from error

    def key(self, place: Location) -> str:
        """A name for the record, which an edit of the map cannot point at another register."""
        address = place.address - self._first_address
        return f"unit {self._unit(place).id} {place.table} {address}+{place.size}"

    def _unit(self, place: Location) -> Unit:
        return Unit(self.link, self.unit_id if place.unit is None else place.unit)

    def _read(self, place: Location, extent: range) -> Words:
        unit, address = self._unit(place), extent.start - self._first_address
        if place.table == "coil" or place.table == "discrete":
            return [int(unit.read_bit(address, place.table))]
        return unit.read(address, len(extent), place.table)


def _view(block: Words, start: int) -> Callable[[Location], Words]:
    return lambda place: block[place.address - start :][: place.size]


def _runs(places: Mapping[str, Location]) -> list[_Run]:
    """Gaps are read only on the way to a scale factor: devices refuse an empty address."""
    runs: list[_Run] = []
    for name, place in sorted(
        places.items(), key=lambda x: (str(x[1].unit), x[1].table, x[1].extent.start)
    ):
        run, extent = runs[-1] if runs else None, place.extent
        if (
            run is None
            or place.is_bit
            or (place.unit, place.table) != (run.first.unit, run.first.table)
            or extent.start > run.extent.stop
            or extent.stop - run.extent.start > LONGEST_READ
        ):
            runs.append(run := _Run(place, extent, []))
        run.extent = range(run.extent.start, max(run.extent.stop, extent.stop))
        run.names.append(name)
    return runs
