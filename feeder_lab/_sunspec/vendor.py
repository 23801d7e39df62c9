"""An inverter that measures as SunSpec does, and takes its setpoint in registers of its own."""

import math
from collections.abc import Callable, Container, Sequence

from feeder_lab._sunspec.devices import (
    INVERTER_UNIT,
    BadValueError,
    Device,
    NotWritableError,
    show_inverter,
)
from feeder_lab._sunspec.quirks import Quirk
from shared._inverter import InverterLimits

VENDOR_QUIRKS = (Quirk.LAPSING, Quirk.NEEDS_COMMIT, Quirk.POWER_FACTOR)

_LAPSE_S = 60.0
_REMOTE, _SETPOINT, _COMMIT = range(126, 129)  # after the chain, and the rating in VA
_THOUSANDTHS = frozenset(n % 0x10000 for n in range(-1000, 1001))
_POWER_FACTORS = _THOUSANDTHS - {n % 0x10000 for n in range(-799, 800)}


class VendorInverter(Device):
    def __init__(
        self, site: str, limits: InverterLimits, quirk: Quirk, seconds: Callable[[], float]
    ) -> None:
        super().__init__([103], "Simulated vendor inverter", site, INVERTER_UNIT)
        self._kva, self._quirk, self._seconds = limits.kva, quirk, seconds
        is_power_factor = quirk is Quirk.POWER_FACTOR
        self._words += [*divmod(round(1000 * limits.kva), 0x10000), 0, 1000 * is_power_factor, 0]
        self._accepts: dict[int, Container[int]] = {
            _REMOTE: (0, 1),
            _SETPOINT: _POWER_FACTORS if is_power_factor else _THOUSANDTHS,
            _COMMIT: (1,),
        }
        self._in_force: float | None = None
        self._lapses_at = math.inf

    def write(self, index: int, words: Sequence[int]) -> None:
        if index not in self._accepts or len(words) != 1:
            raise NotWritableError
        if words[0] not in self._accepts[index]:
            raise BadValueError
        with self._lock:
            if index != _COMMIT:
                self._words[index] = words[0]
            if index == _SETPOINT and self._quirk is Quirk.LAPSING:
                self._lapses_at = self._seconds() + _LAPSE_S
            if index == _COMMIT or self._quirk is not Quirk.NEEDS_COMMIT:
                signed = (self._words[_SETPOINT] ^ 0x8000) - 0x8000
                self._in_force = signed / 1000 if self._words[_REMOTE] else None

    def setpoint_kvar(self, pv_kw: float) -> float | None:
        """q = share x kva, or p sqrt(1 - pf^2) / pf. A lapse leaves no trace in the registers."""
        with self._lock:
            value = self._in_force if self._seconds() < self._lapses_at else None
        if value is None:
            return None
        if self._quirk is Quirk.POWER_FACTOR:
            return max(pv_kw, 0.0) * math.sqrt(1 - value**2) / value
        return value * self._kva

    def show(self, pv_kw: float, q_kvar: float, voltage_pu: float, running: bool) -> None:
        """The scale factors move with the values."""
        model = self._models[0]
        with self._lock:
            for name, largest in {"W": 1000 * pv_kw, "VAr": 1000 * q_kvar, "PhVphA": 600}.items():
                model.fit(name, abs(largest))
            show_inverter(model, pv_kw, q_kvar, voltage_pu, running)
