"""A device's holding registers, addressed by model and point."""

import math
import struct
from collections.abc import Sequence

from feeder_lab._sunspec.layout import F32, I16, I32, LAYOUTS, SF, U16, U32, Point

BASE_ADDRESS = 40000

_MARKER = (0x5375, 0x6E53)
_END = (0xFFFF, 0)
_NOT_IMPLEMENTED = {I16: (0x8000,), I32: (0x8000, 0), F32: (0x7FC0, 0)}
_RANGES = {
    U16: (0, 0xFFFE),
    I16: (-0x7FFF, 0x7FFF),
    U32: (0, 2**32 - 2),
    I32: (1 - 2**31, 2**31 - 1),
}


class Model:
    """One model of a chain. Values go in and come out in the point's own unit."""

    def __init__(self, words: list[int], model_id: int) -> None:
        layout = LAYOUTS[model_id]
        self.id = model_id
        self.points = layout.points
        self._words = words
        self.start = len(words)
        words += [model_id, layout.length] + [0xFFFF] * layout.length
        for kind, offsets in layout.absent.items():
            for offset in offsets:
                self._put(offset, _NOT_IMPLEMENTED[kind])
        for point in self.points.values():
            self._put(point.offset, [0] * _size(point))

    def __getitem__(self, name: str) -> float:
        point = self.points[name]
        raw = self.raw(name)
        return raw if point.scale_factor is None else raw * 10.0 ** self.raw(point.scale_factor)

    def __setitem__(self, name: str, value: float | str) -> None:
        point = self.points[name]
        packed: float | bytes
        if isinstance(value, str):
            packed = value.encode()[: 2 * _size(point)].decode(errors="ignore").encode()
        elif point.type == F32:
            packed = value
        else:
            if point.scale_factor is not None:
                value /= 10.0 ** self.raw(point.scale_factor)
            lowest, highest = _RANGES.get(point.type, (-10, 10))
            packed = min(max(round(value), lowest), highest)
        data = struct.pack(_format(point), packed)
        self._put(point.offset, struct.unpack(f">{len(data) // 2}H", data))

    def update(self, **values: float | str) -> None:
        for name, value in values.items():
            self[name] = value

    def fit(self, name: str, largest: float) -> None:
        """Give a point the finest scale factor with which it can hold `largest`."""
        point = self.points[name]
        if point.scale_factor is not None:
            counts = _RANGES[point.type][1]
            self[point.scale_factor] = max(-3, math.ceil(math.log10(max(largest, 1) / counts)))

    def swap_floats(self) -> None:
        for name, point in self.points.items():
            if point.type == F32:
                self._put(point.offset, [self._words[i] for i in reversed(self.indices(name))])

    def raw(self, name: str) -> float:
        point = self.points[name]
        words = [self._words[index] for index in self.indices(name)]
        return float(struct.unpack(_format(point), struct.pack(f">{len(words)}H", *words))[0])

    def indices(self, name: str) -> range:
        """Where a point lies, counted from the base address."""
        point = self.points[name]
        return range(self.start + point.offset, self.start + point.offset + _size(point))

    def _put(self, offset: int, words: Sequence[int]) -> None:
        self._words[self.start + offset : self.start + offset + len(words)] = words


def model_chain(model_ids: Sequence[int]) -> tuple[list[int], list[Model]]:
    """The words from the base address on, and the models that view them."""
    words: list[int] = list(_MARKER)
    models = [Model(words, model_id) for model_id in model_ids]
    words += _END
    return words, models


def _format(point: Point) -> str:
    return ">" + (I16 if point.type == SF else point.type)


def _size(point: Point) -> int:
    return struct.calcsize(_format(point)) // 2
