"""The var setpoint, through model 704 or 123.

Every call reads the control block and writes only what differs. So a device that restarted is
set up again, scale factors are fresh, and settings that may live in flash are written once.
"""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from inverter_agent._driver import DeviceError, DriverConfig
from inverter_agent._modbus.codec import whole_counts
from inverter_agent._modbus.link import RefusedError
from inverter_agent._sunspec.model import Block, Model

logger = logging.getLogger(__name__)

Base = Literal["vars", "WMax", "VAMax", "VarMax", "available vars"]
BaseVars = Callable[[Base, bool], float | None]
"""The vars that 100 % of a base stands for, when injecting (True) or absorbing."""

_WRITES_BEFORE_GIVING_UP = 3
_HINT = "Is control over Modbus switched on in the inverter?"


@dataclass(frozen=True)
class VarMode:
    code: int
    point: str
    base: Base

    def __str__(self) -> str:
        return f"{self.point} in {'vars' if self.base == 'vars' else f'percent of {self.base}'}"


@dataclass(frozen=True)
class _Layout:
    modes: tuple[VarMode, ...]  # in order of preference; available vars move with the sun
    mode: str
    enable: str
    timer: str
    zeroed: tuple[str, ...]
    power_factor_enables: tuple[str, ...]


_LAYOUTS = {
    704: _Layout(
        (
            VarMode(4, "VarSet", "vars"),
            VarMode(3, "VarSetPct", "VAMax"),
            VarMode(1, "VarSetPct", "VarMax"),
            VarMode(0, "VarSetPct", "WMax"),
            VarMode(2, "VarSetPct", "available vars"),
        ),
        mode="VarSetMod",
        enable="VarSetEna",
        timer="VarSetRvrtTms",
        # On expiry, no vars and switch off; active power comes first.
        zeroed=("VarSetRvrt", "VarSetPctRvrt", "VarSetEnaRvrt", "VarSetPri"),
        power_factor_enables=("PFWInjEna", "PFWAbsEna"),
    ),
    123: _Layout(
        (
            VarMode(1, "VArWMaxPct", "WMax"),
            VarMode(2, "VArMaxPct", "VarMax"),
            VarMode(3, "VArAvalPct", "available vars"),
        ),
        mode="VArPct_Mod",
        enable="VArPct_Ena",
        timer="VArPct_RvrtTms",
        zeroed=("VArPct_WinTms",),  # no random delay before a setpoint acts
        power_factor_enables=("OutPFSet_Ena",),
    ),
}
CONTROL_MODELS = tuple(_LAYOUTS)


class VarControl:
    """Sets vars through one control model."""

    def __init__(self, model: Model, base_vars: BaseVars, config: DriverConfig) -> None:
        self.model = model
        self._layout = _LAYOUTS[model.id]
        self._base_vars = base_vars
        self._config = config
        self._written_at: float | None = None
        self._failed_writes: Counter[tuple[str, int]] = Counter()

    def usable_modes(self, block: Block) -> list[VarMode]:
        layout = self._layout
        present = block.raw(layout.mode)
        modes = [
            mode
            for mode in layout.modes
            if block.value(mode.point) is not None
            and (mode.base == "vars" or self._base(mode, True) or self._base(mode, False))
            and (mode.code == present or not self._gave_up(layout.mode, mode.code))
        ]
        if self.model.id == 123:  # each of its modes is as good, and some makers fix the choice
            modes.sort(key=lambda mode: (mode.base == "available vars", mode.code != present))
        return modes

    def has_timer(self, block: Block) -> bool:
        timer = self._layout.timer
        stored = block.raw(timer)
        return bool(stored) or (stored == 0 and not self._gave_up(timer, self._config.revert_s))

    def power_factor_is_on(self, block: Block) -> bool:
        return any(block.raw(name) == 1 for name in self._layout.power_factor_enables)

    def apply(self, q_kvar: float) -> float:
        """Put a setpoint in force, Ena last. Returns it as the device holds it."""
        layout, block = self._layout, self.model.read()
        for name in layout.zeroed:
            self._set_if_present(block, name, 0)
        self._set_if_present(block, layout.timer, self._config.revert_s)
        mode = self._select_mode(block)
        raw, applied_kvar = self._counts(block, mode, q_kvar)
        enabled = block.raw(layout.enable) == 1
        refresh = self._refresh_is_due(block)
        if enabled and not refresh and block.raw(mode.point) == raw:
            return applied_kvar
        self._write_setpoint(mode, raw)
        # 123 takes up a new value only on Ena, and devices differ on what restarts a timer.
        if self.model.id == 123 or not enabled or refresh:
            self.model.write(layout.enable, 1)
            if enabled and refresh:
                self._confirm_timer_restart(block)
            self._written_at = self._config.clock.monotonic()
        return applied_kvar

    def release(self) -> None:
        block = self.model.read()
        self.model.write(self._layout.enable, 0)
        present = block.raw(self._layout.mode)
        for mode in self._layout.modes:
            if present in (mode.code, None) and block.raw(mode.point):
                self.model.write(mode.point, 0)
        self._written_at = None

    def _select_mode(self, block: Block) -> VarMode:
        layout = self._layout
        present = block.raw(layout.mode)
        for mode in self.usable_modes(block):
            if present not in (mode.code, None) and block.raw(mode.point):
                self._write_setpoint(mode, 0)  # an old value would act at once on the new base
                self._written_at = None
            if present is None or self._set_if_present(block, layout.mode, mode.code):
                return mode
        self._failed_writes.clear()
        raise DeviceError(f"model {self.model.id} accepts none of its var modes. {_HINT}")

    def _set_if_present(self, block: Block, name: str, raw: int) -> bool:
        """Write a setting that differs, unless it has been refused or ignored several times."""
        stored = block.raw(name)
        if stored is None or stored == raw:
            self._failed_writes.pop((name, raw), None)
            return stored == raw
        if self._gave_up(name, raw):
            return False
        self._failed_writes[name, raw] += 1  # until a later read shows that it held
        try:
            self.model.write(name, raw)
        except RefusedError as error:
            if self._failed_writes[name, raw] == 1:
                logger.warning("%s", error)
            return False
        except DeviceError:
            self._failed_writes[name, raw] -= 1
            raise
        self._written_at = None
        return True

    def _gave_up(self, name: str, raw: int) -> bool:
        return self._failed_writes[name, raw] >= _WRITES_BEFORE_GIVING_UP

    def _base(self, mode: VarMode, injecting: bool) -> float | None:
        return self._base_vars(mode.base, injecting)

    def _counts(self, block: Block, mode: VarMode, q_kvar: float) -> tuple[int, float]:
        step = block.step(mode.point) or 0.0
        if mode.base == "vars":
            count_vars, most = step, 2**31 - 1
        else:
            count_vars = step / 100 * (self._base(mode, q_kvar >= 0) or 0.0)
            most = min(whole_counts(100 / step), 0x7FFF)
        raw = whole_counts(q_kvar * 1000 / count_vars) if count_vars else 0
        raw = max(-most, min(most, raw))
        return raw, raw * count_vars / 1000

    def _write_setpoint(self, mode: VarMode, raw: int) -> None:
        try:
            self.model.write(mode.point, raw)
        except RefusedError as error:
            self._failed_writes.clear()  # it refuses everything, so its refusals say nothing
            raise RefusedError(f"{error}. {_HINT}", error.code) from error

    def _refresh_is_due(self, block: Block) -> bool:
        """At the last tick before half of the device's own timer has run."""
        if self._written_at is None:
            return True
        timer_s = block.raw(self._layout.timer)
        elapsed_s = self._config.clock.monotonic() - self._written_at
        return bool(timer_s and elapsed_s + 0.9 * self._config.period_s >= timer_s / 2)

    def _confirm_timer_restart(self, before: Block) -> None:
        """704 shows the time left. If it did not jump back up, set the timer itself again."""
        left_s, timer_s = before.raw("VarSetRvrtRem"), before.raw(self._layout.timer)
        if not left_s or not timer_s or left_s > 0.75 * timer_s:
            return
        if (self.model.read().raw("VarSetRvrtRem") or 0) <= left_s:
            self.model.write(self._layout.timer, int(timer_s))
