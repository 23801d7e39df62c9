"""The control law: from one tick's inputs to the setpoint. The agent and the backtest run it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import median
from typing import Literal, NamedTuple

from shared._calming import GainCeiling, OscillationWatch, Sample
from shared._frozen_voltage import FrozenVoltageWatch
from shared._inverter import volt_var_kvar
from shared._modes import NO_FEEDBACK, Decision, ReadyRule
from shared._volt_var import DampedVoltVar
from shared._wire import GuardSide, Mode

TRAINED_PERIOD_S = 30.0  # the tick that a rule's feedback is trained and certified for
STOPPED = "stopped by the operator"
NO_VOLTAGE = "no usable voltage"
FROZEN_VOLTAGE = "the voltage reading is frozen"
SHADOW = "shadow mode runs without feedback"


@dataclass(frozen=True, kw_only=True)
class TickSettings:
    """The agent's settings of the same names, and their defaults."""

    period_s: float = TRAINED_PERIOD_S
    ramp_percent_per_s: float = 2.0
    deadband_percent: float = 0.2
    fallback: Literal["volt-var", "zero"] = "volt-var"
    shadow: bool = False


class VarRange(NamedTuple):
    """The vars allowed at this moment, and the rating that percentages refer to."""

    lowest: float = 0.0
    highest: float = 0.0
    kva: float = 0.0

    def clip(self, q_kvar: float) -> float:
        return min(max(q_kvar, self.lowest), self.highest) + 0.0


class Step(NamedTuple):
    mode: Mode
    reason: str | None
    setpoint_kvar: float
    changed: bool  # False: the last setpoint stands, and need not be written
    feedback_share: float | None  # None without feedback; under 1 while calming an oscillation
    voltage_frozen: bool
    guard: GuardSide | None = None
    following: bool | None = None
    withheld: frozenset[str] = frozenset()
    problems: Mapping[str, str | None] = {}


class ControlLaw:
    """One inverter's controller. It takes each setpoint to be in force until told to `forget`."""

    def __init__(self, settings: TickSettings | None = None) -> None:
        self._settings = settings or TickSettings()
        self._frozen = FrozenVoltageWatch()
        self._oscillation = OscillationWatch()
        self._ceiling = GainCeiling()
        self._volt_var: DampedVoltVar | None = None
        self._ticked_at_s = -math.inf
        self.commanded_kvar: float | None = None  # None: we do not know what is in force

    def forget(self) -> None:
        """The last setpoint may not be in force: a write failed, or the inverter was let go."""
        self.commanded_kvar = self._volt_var = None

    def step(
        self, rule: ReadyRule | str, inputs: Mapping[str, float], allowed: VarRange, at_s: float
    ) -> Step:
        """Run one tick at `at_s` seconds on any steady clock.

        `rule` is the rule in force, or why there is none. `inputs` has the usable readings by
        input name, without `q_max_kvar`. Its `q_kvar` is the measured output, if there is one.
        """
        settings = self._settings
        elapsed_s = min(at_s - self._ticked_at_s, settings.period_s)
        self._ticked_at_s = at_s
        last = self.commanded_kvar
        # The command, not the measurement: a memory of 0.9 multiplies a sensor's bias by ten.
        present = inputs.get("q_kvar", 0.0) if last is None else last
        in_force = allowed.clip(present)

        voltage_pu, why_open_loop = self._usable_voltage(inputs, in_force, allowed.kva, at_s)
        if isinstance(rule, str):
            decision = Decision("fallback", rule)
        else:
            decision = rule.decide({**inputs, "q_kvar": in_force}, why_open_loop)

        share, deadband_kvar = None, self._deadband_kvar(allowed)
        if decision.q_kvar is None:
            target = self._fallback_kvar(voltage_pu, allowed, in_force, rule == STOPPED)
        else:
            target, self._volt_var = allowed.clip(decision.q_kvar), None
        if decision.feedback != NO_FEEDBACK:
            share = self._ceiling.share(decision.feedback.gain_kvar_per_pu, at_s)
            # Under-relaxing keeps the equilibrium, and makes short ticks add up to a trained one.
            pace = share * min(elapsed_s / TRAINED_PERIOD_S, 1.0)
            target = in_force + pace * (target - in_force)
            # A move that is held back leaves an error of up to move / (pace (1 - memory)).
            deadband_kvar *= pace * min(1 - decision.feedback.memory, 1.0)

        target = self._ramped(target, in_force if last is None else last, allowed, elapsed_s)
        if last == in_force and target != 0 and abs(target - in_force) < deadband_kvar:
            target = in_force
        self.commanded_kvar = target
        if (gain := decision.feedback.gain_kvar_per_pu) > 0 and allowed.kva:
            self._calm(inputs, in_force, target, gain, allowed.kva, at_s)
        frozen = why_open_loop == FROZEN_VOLTAGE
        return Step(decision.mode, decision.reason, target, target != last, share, frozen)

    def _usable_voltage(
        self, inputs: Mapping[str, float], in_force: float, kva: float, at_s: float
    ) -> tuple[float | None, str | None]:
        """The voltage, and why a rule may not feed it back."""
        voltage_pu = inputs.get("voltage_pu")
        if self._settings.shadow:  # its setpoints move no voltage, so feedback would wind up
            return voltage_pu, SHADOW
        if voltage_pu is None:
            return None, NO_VOLTAGE
        if kva and "pv_kw" in inputs:
            power = complex(inputs["pv_kw"], in_force) / kva
            if self._frozen.is_frozen(voltage_pu, power, at_s):
                return None, FROZEN_VOLTAGE
        return voltage_pu, None

    def _calm(
        self,
        inputs: Mapping[str, float],
        in_force: float,
        target: float,
        gain: float,
        kva: float,
        at_s: float,
    ) -> None:
        lag = abs(inputs.get("q_kvar", in_force) - in_force)
        sample = Sample(target / kva, inputs["voltage_pu"], inputs["pv_kw"] / kva, lag / kva)
        if self._oscillation.oscillates(sample, gain / kva, self._frozen.resolution_pu):
            self._ceiling.lower(gain, at_s)

    def _fallback_kvar(
        self, voltage_pu: float | None, allowed: VarRange, present: float, stopped: bool
    ) -> float:
        if self._settings.fallback == "zero" or voltage_pu is None:
            self._volt_var = None
            return 0.0
        if self._volt_var is None:
            if stopped:  # the rule may be the trouble: keep only the vars that the curve wants too
                present = median((0.0, present, float(volt_var_kvar(voltage_pu, allowed.kva))))
            self._volt_var = DampedVoltVar(present)
        return self._volt_var.step(voltage_pu, allowed.kva, allowed.lowest, allowed.highest)

    def _ramped(self, target: float, present: float, allowed: VarRange, elapsed_s: float) -> float:
        """The limits come before the ramp: headroom can vanish faster than it allows."""
        if not self._settings.ramp_percent_per_s:
            return target
        most = self._settings.ramp_percent_per_s / 100 * allowed.kva * elapsed_s
        return allowed.clip(min(max(target, present - most), present + most))

    def _deadband_kvar(self, allowed: VarRange) -> float:
        settings = self._settings
        percent = settings.deadband_percent
        if settings.ramp_percent_per_s:  # or a slow ramp could never leave the deadband
            percent = min(percent, settings.ramp_percent_per_s * settings.period_s / 2)
        return percent / 100 * allowed.kva
