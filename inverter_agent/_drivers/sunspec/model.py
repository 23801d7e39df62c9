"""Reading and writing one model of a device."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from inverter_agent._drivers.interface import DeviceError
from inverter_agent._drivers.modbus import codec
from inverter_agent._drivers.modbus.link import RefusedError, Unit
from inverter_agent._drivers.sunspec.points import MODELS, Point

_HEADER = Point(0, "uint32")  # ID and length
_LONGEST_READ = 125
_STEADY_ATTEMPTS = 3
_READ_BACK_S = 3.0  # SunSpec allows a written value one second to show
_READ_BACK_TRIES = 6


class MapChangedError(DeviceError):
    """A model is no longer where discovery found it."""


class IgnoredError(RefusedError):
    """The device acknowledged a write, and holds another value."""


@dataclass(frozen=True)
class Block:
    """A model's points at one moment. A point that is absent or not implemented is None."""

    points: dict[str, Point]
    words: dict[int, int]

    def raw(self, name: str) -> float | None:
        words = self._words(name)
        return None if words is None else self.points[name].decode(words)

    def step(self, name: str) -> float | None:
        """What one count of the point is worth. A missing scale factor is not taken as 1."""
        factor = self.points[name].scale_factor
        exponent = 0 if factor is None else self.raw(factor)
        return None if exponent is None else 10.0**exponent

    def value(self, name: str) -> float | None:
        raw = self.raw(name)
        if raw is None or (step := self.step(name)) is None:
            return None
        return round(raw * step, 10)

    def text(self, name: str) -> str | None:
        data = codec.to_bytes(self._words(name) or []).partition(b"\0")[0]
        text = data.decode(errors="ignore")
        return "".join(filter(str.isprintable, text)).strip() or None

    def scale_factors(self) -> list[float | None]:
        return [self.raw(name) for name, point in self.points.items() if point.type == "sunssf"]

    def _words(self, name: str) -> list[int] | None:
        point = self.points.get(name)
        if point is None or not all(at in self.words for at in range(point.offset, point.end)):
            return None
        return [self.words[at] for at in range(point.offset, point.end)]


class Model:
    """A model in a device's chain. `length` is the device's own, which may be short."""

    def __init__(
        self,
        unit: Unit,
        model_id: int,
        address: int,
        length: int,
        points: dict[str, Point] | None = None,
    ) -> None:
        self.unit = unit
        self.id = model_id
        self.address = address
        self.length = length
        self._points = points or MODELS.get(model_id, {})
        self._wanted = sorted(
            (point for point in (_HEADER, *self._points.values()) if point.end <= length + 2),
            key=lambda point: point.offset,
        )
        self._spans = [(0, 0)]
        for point in self._wanted:
            if point.end - self._spans[-1][0] > _LONGEST_READ:
                self._spans.append((point.offset, point.end))
            self._spans[-1] = (self._spans[-1][0], point.end)

    def read(self) -> Block:
        """All points in one request if the device allows, since scale factors can change."""
        try:
            block = self._read_spans()
        except RefusedError as error:
            if not error.is_illegal_request:
                raise
            self._spans = self._find_spans() or self._spans
            block = self._read_spans()
        if len(self._spans) == 1:
            return block
        for _ in range(_STEADY_ATTEMPTS):
            earlier, block = block, self._read_spans()
            if block.scale_factors() == earlier.scale_factors():
                return block
        raise DeviceError(f"the scale factors of model {self.id} changed during every read")

    def read_back(self, holds: Callable[[Block], bool], timeout_s: float) -> Block:
        """The points once they show a write, or when they have had time to."""
        for _ in range(_READ_BACK_TRIES):
            if holds(block := self.read()):
                return block
            time.sleep(min(timeout_s, _READ_BACK_S) / _READ_BACK_TRIES)
        return self.read()

    def write(self, name: str, raw: int) -> None:
        point = self._points[name]
        try:
            self.unit.write(self.address + point.offset, codec.encode(point.stored_as, raw))
        except RefusedError as error:
            raise RefusedError(f"{name} = {raw}: {error}", error.code) from error

    def put(self, wanted: Mapping[str, int], timeout_s: float) -> None:
        """Write what differs, and see that it holds. A sleeping device may show no value."""
        block = self.read()
        differing = {name: raw for name, raw in wanted.items() if block.raw(name) != raw}
        for name, raw in differing.items():
            self.write(name, raw)

        def ignored(block: Block) -> list[str]:
            return [name for name, raw in differing.items() if block.raw(name) not in (raw, None)]

        if differing and (names := ignored(self.read_back(lambda x: not ignored(x), timeout_s))):
            raise IgnoredError(f"{self.unit} ignored the write of {', '.join(names)}", 3)

    def _read_spans(self) -> Block:
        words: dict[int, int] = {}
        for start, end in self._spans:
            words.update(enumerate(self.unit.read(self.address + start, end - start), start))
        if words.get(0) != self.id:
            raise MapChangedError(f"model {self.id} is no longer at {self.address} on {self.unit}")
        return Block(self._points, words)

    def _find_spans(self) -> list[tuple[int, int]]:
        """The longest runs of whole points that the device will serve."""
        spans = []
        start = 0
        for point in self._wanted:
            if point.offset < start or not self._serves(point.offset, point.end):
                continue
            ends = (other.end for other in reversed(self._wanted))
            longer = [end for end in ends if point.end < end <= point.offset + _LONGEST_READ]
            start = next((end for end in longer if self._serves(point.offset, end)), point.end)
            spans.append((point.offset, start))
        return spans if spans and spans[0][0] == 0 else []

    def _serves(self, start: int, end: int) -> bool:
        try:
            self.unit.read(self.address + start, end - start)
        except RefusedError as error:
            if not error.is_illegal_request:
                raise
            return False
        return True


def read_if_served(model: Model | None) -> Block:
    """No points, if the model is absent or is listed but not served. Other failures may pass."""
    try:
        return Block({}, {}) if model is None else model.read()
    except RefusedError as error:
        if not error.is_illegal_request:
            raise
        return Block({}, {})
