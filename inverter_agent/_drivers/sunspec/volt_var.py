"""Model 705: an inverter's own volt-var function.

Curve 1 is the one in force, and is read-only. To change it, fill a spare curve and have it adopted.
"""

import time
from contextlib import suppress

from pydantic import BaseModel

from inverter_agent._drivers.interface import DeviceError
from inverter_agent._drivers.modbus.link import RefusedError
from inverter_agent._drivers.sunspec.discovery import Chain
from inverter_agent._drivers.sunspec.handback import functions_on
from inverter_agent._drivers.sunspec.layouts import LAYOUTS, OWN_FUNCTIONS
from inverter_agent._drivers.sunspec.model import Block, IgnoredError, Model, read_if_served
from inverter_agent._drivers.sunspec.points import volt_var_points

Stored = dict[str, float]
"""A stored curve's points by name, with their scale factors applied."""

_SETTINGS = ("ActPt", "DeptRef", "Pri", "VRef", "VRefAutoEna", "VRefAutoTms", "RspTms")
_COMPLETED, _FAILED = 1, 2
_POLL_S = 0.1


class RejectedError(DeviceError):
    """The inverter will not have this curve, and may take another."""


class PendingError(DeviceError):
    """The inverter has neither adopted a curve nor refused it, and may yet do either."""


class VoltVarState(BaseModel, frozen=True):
    """All that installing a curve may change."""

    enabled: bool
    timer_s: int
    live: Stored
    spare_number: int | None  # None if every curve is read-only
    spare: Stored
    other_modes: dict[str, int]  # the raw value of each MODEL.POINT that has one switched on


def in_force(stored: Stored) -> Stored:
    """Without the pairs beyond ActPt."""
    pairs = range(1, int(stored.get("ActPt", 0)) + 1)
    names = (*_SETTINGS, *(f"{axis}{number}" for number in pairs for axis in ("V", "Var")))
    return {name: stored[name] for name in names if name in stored}


def mode_name(point: str) -> str:
    model_id, _, name = point.partition(".")
    return f"{OWN_FUNCTIONS.get((int(model_id), name), 'a var setpoint')} (model {model_id})"


class VoltVar:
    def __init__(self, inverter: Chain, timeout_s: float, adoption_s: float) -> None:
        self._inverter, self._timeout_s, self._adoption_s = inverter, timeout_s, adoption_s
        if (found := inverter.find(705)) is None:
            older = " It has the older model 126, which is not written." * bool(inverter.find(126))
            raise DeviceError(
                f"{inverter.unit} has no SunSpec model 705.{older} Enter the curve in the maker's "
                "own tool: `kernelvar export-curves --epri` lists the settings"
            )
        header = found.read()
        self._curves, self.pairs = (int(header.raw(name) or 0) for name in ("NCrv", "NPt"))
        fits = found.length >= 13 + self._curves * (10 + 2 * self.pairs)
        if not (self._curves and self.pairs and fits) or header.raw("Ena") is None:
            raise DeviceError(f"{found.unit} shows no usable model 705. If it sleeps, try by day")
        points = volt_var_points(self._curves, self.pairs)
        self.model = Model(found.unit, found.id, found.address, found.length, points)

    def state(self) -> VoltVarState:
        block = self.model.read()
        writable = [n for n in range(2, self._curves + 1) if block.raw(f"Crv{n}.ReadOnly") != 1]
        spare = max(writable, key=lambda n: (n != block.raw("RvrtCrv"), n), default=None)
        on = functions_on(self._inverter) | dict.fromkeys(self._setpoints_on(), 1)
        return VoltVarState(
            enabled=block.raw("Ena") == 1,
            timer_s=int(block.raw("RvrtTms") or 0),
            live=in_force(self._stored(block, 1)),
            spare_number=spare,
            spare=self._stored(block, spare) if spare else {},
            other_modes={f"{id_}.{name}": raw for (id_, name), raw in on.items() if id_ != 705},
        )

    def has_timed_setpoint(self) -> bool:
        """Then a controller is at work, since nobody else would keep the timer from running out."""
        return any(self._setpoints_on().values())

    def put(self, **raws: int) -> None:
        self.model.put(raws, self._timeout_s)

    def put_modes(self, raws: dict[str, int]) -> None:
        for point, raw in raws.items():
            model_id, _, name = point.partition(".")
            if model := self._inverter.find(int(model_id)):
                model.put({name: raw}, self._timeout_s)

    def fill(self, number: int, stored: Stored) -> Stored:
        """Write a spare curve. Returns it as it is then held, which may be otherwise."""
        block, prefix = self.model.read(), f"Crv{number}."
        raws = {
            prefix + name: round(value / (block.step(prefix + name) or 1.0))
            for name, value in stored.items()
        }
        if (priority := raws.pop(f"{prefix}Pri", None)) is not None:
            with suppress(RefusedError):  # many have one priority only
                self.put(**{f"{prefix}Pri": priority})
        try:
            with suppress(IgnoredError):
                self.put(**raws)
        except RefusedError as error:
            if not error.is_illegal_request:
                raise
            raise RejectedError(str(error)) from error
        return in_force(self._stored(self.model.read(), number))

    def adopt(self, number: int, held: Stored) -> None:
        """Only the live curve proves it: the result may be that of an earlier request."""
        before = self.model.read()
        if self._is_live(before, held):
            return
        if before.raw("AdptCrvReq") == number:  # a device may act only when this changes
            with suppress(RefusedError):
                self.model.write("AdptCrvReq", 0)
        try:
            self.model.write("AdptCrvReq", number)
        except RefusedError as error:
            raise RejectedError(str(error)) if error.is_illegal_request else error from error
        is_fresh = before.raw("AdptCrvRslt") != _FAILED
        give_up_at = time.monotonic() + self._adoption_s
        while not self._is_live(block := self.model.read(), held):
            result, is_late = block.raw("AdptCrvRslt"), time.monotonic() >= give_up_at
            if result == _FAILED and (is_fresh or is_late):
                raise RejectedError(f"{self.model.unit} refused to adopt the curve")
            if is_late:
                said = "calls it done" if result == _COMPLETED else "is still at it"
                raise PendingError(
                    f"after {self._adoption_s:g} s the live curve is not the one to be adopted, "
                    f"and {self.model.unit} {said}; see --wait-s"
                )
            is_fresh |= result != _FAILED
            time.sleep(_POLL_S)

    def restore(self, earlier: VoltVarState) -> list[str]:
        """Returns what could not be put back and has no effect on the vars."""
        left, number = [], earlier.spare_number
        if not earlier.enabled:
            self.put(Ena=0)
            self.put_modes(earlier.other_modes)
        if number and not self._is_live(self.model.read(), earlier.live):
            try:
                if not earlier.live.get("ActPt") or self.fill(number, earlier.live) != earlier.live:
                    raise RejectedError(f"{self.model.unit} does not take its earlier curve")
                self.adopt(number, earlier.live)
            except RejectedError as error:
                if earlier.enabled:
                    raise
                left.append(f"volt-var is off as before, but holds another curve: {error}")
        if number:
            try:
                self.fill(number, earlier.spare)
            except RejectedError as error:
                left.append(f"the spare curve {number} is not as it was: {error}")
        if earlier.timer_s:
            self.put(RvrtTms=earlier.timer_s)
        if earlier.enabled:
            self.put_modes(earlier.other_modes)
            self.put(Ena=1)
            if not self._is_live(self.model.read(), earlier.live):
                raise DeviceError(f"{self.model.unit} did not keep its earlier curve")
        return left

    def _setpoints_on(self) -> dict[tuple[int, str], bool]:
        """Their enable points, and whether each has a timer."""
        blocks = {id_: read_if_served(self._inverter.find(id_)) for id_ in LAYOUTS}
        return {
            (id_, layout.enable): bool(blocks[id_].raw(layout.timer))
            for id_, layout in LAYOUTS.items()
            if blocks[id_].raw(layout.enable) == 1
        }

    def _is_live(self, block: Block, stored: Stored) -> bool:
        return in_force(self._stored(block, 1)) == stored

    def _stored(self, block: Block, number: int) -> Stored:
        pairs = (f"{axis}{n + 1}" for n in range(self.pairs) for axis in ("V", "Var"))
        values = {name: block.value(f"Crv{number}.{name}") for name in (*_SETTINGS, *pairs)}
        return {name: value for name, value in values.items() if value is not None}
