"""The var setpoint, through model 704 or 123.

Every call reads the control block and writes only what differs. So a device that restarted is
set up again, scale factors are fresh, and settings that may live in flash are written once.
"""

import logging
from collections import Counter
from collections.abc import Callable

from inverter_agent._drivers.interface import DeviceError, DriverConfig
from inverter_agent._drivers.modbus.codec import whole_counts
from inverter_agent._drivers.modbus.link import RefusedError
from inverter_agent._drivers.sunspec.layouts import LAYOUTS, Base, VarMode
from inverter_agent._drivers.sunspec.model import Block, Model

logger = logging.getLogger(__name__)

BaseVars = Callable[[Base, bool], float | None]
"""The vars that 100 % of a base stands for, when injecting (True) or absorbing."""

_WRITES_BEFORE_GIVING_UP = 3
_ROUNDING = 0.01  # of the rating: a device may hold whole percents only
_HINT = "Is control over Modbus switched on in the inverter?"


class VarControl:
    """Sets vars through one control model."""

    def __init__(self, model: Model, base_vars: BaseVars, config: DriverConfig) -> None:
        self.model = model
        self._layout = LAYOUTS[model.id]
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

    def held_kvar(self, block: Block) -> float | None:
        """The setpoint in force, which is 0 if it is switched off. None if it is not shown."""
        layout = self._layout
        if block.raw(layout.enable) == 0:
            return 0.0
        for mode in self.usable_modes(block):
            if (
                block.raw(layout.mode) in (mode.code, None)
                and (raw := block.raw(mode.point)) is not None
            ):
                return raw * self._count_vars(block, mode, raw >= 0) / 1000
        return None

    def apply(self, block: Block, q_kvar: float) -> float:
        """Put a setpoint in force, Ena last. Returns it as the device holds it."""
        layout = self._layout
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
        return self._confirm(applied_kvar)

    def _confirm(self, written_kvar: float) -> float:
        """A device may acknowledge a write and drop it. It may also cut a setpoint short."""
        slack_kvar = (
            _ROUNDING
            * (self._base_vars("VAMax", True) or self._base_vars("WMax", True) or 0.0)
            / 1000
        )

        def shows(block: Block, least_kvar: float = written_kvar) -> bool:
            if block.raw(self._layout.enable) == 0:
                return False
            held_kvar, (low, high) = self.held_kvar(block), sorted((least_kvar, written_kvar))
            return held_kvar is None or low - slack_kvar <= held_kvar <= high + slack_kvar

        block = self.model.read_back(shows, self._config.timeout_s)
        if not shows(block, least_kvar=0.0):
            raise DeviceError(f"{self.model.unit} ignored the write of its setpoint. {_HINT}")
        held_kvar = self.held_kvar(block)
        return written_kvar if held_kvar is None else held_kvar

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
        except DeviceError as error:
            if not isinstance(error, RefusedError) or error.is_busy:
                self._failed_writes[name, raw] -= 1
                raise
            if self._failed_writes[name, raw] == 1:
                logger.warning("%s", error)
            return False
        self._written_at = None
        return True

    def _gave_up(self, name: str, raw: int) -> bool:
        return self._failed_writes[name, raw] >= _WRITES_BEFORE_GIVING_UP

    def _base(self, mode: VarMode, injecting: bool) -> float | None:
        return self._base_vars(mode.base, injecting)

    def _count_vars(self, block: Block, mode: VarMode, injecting: bool) -> float:
        step = block.step(mode.point) or 0.0
        return step if mode.base == "vars" else step / 100 * (self._base(mode, injecting) or 0.0)

    def _counts(self, block: Block, mode: VarMode, q_kvar: float) -> tuple[int, float]:
        count_vars, most = self._count_vars(block, mode, q_kvar >= 0), 2**31 - 1
        if mode.base != "vars":
            most = min(whole_counts(100 / (block.step(mode.point) or 1.0)), 0x7FFF)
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
