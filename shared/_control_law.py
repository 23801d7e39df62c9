"""The control law: from one tick's inputs to the setpoint. The agent and the backtest run it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

from shared._curve import CURVE_STEP, Curve
from shared._following import NOT_FOLLOWING, FollowingWatch, followed
from shared._guard import GUARDING, Guard
from shared._messages import CurveKind, GuardSide, Mode
from shared._oscillation import OSCILLATING, GainCeiling, OscillationWatch, Sample
from shared._rule import FEEDBACK_INPUTS, Feedback
from shared._rule_choice import NO_FEEDBACK, Decision, ReadyRule
from shared._sensor_checks import SensorChecks
from shared._volt_var import DampedVoltVar, agreed_kvar

TRAINED_PERIOD_S = 30.0  # the tick that a rule's feedback is trained and certified for
STOPPED = "stopped by the operator"
SHADOW = "shadow mode runs without feedback"

_TEST_STEP = 0.1  # of the rating, to see whether a net meter follows
_RESTING_STEP = 0.05  # of the rating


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
    guard: GuardSide | None  # the voltage for which the guard changed the setpoint
    following: bool | None
    withheld: frozenset[str]  # the inputs that must not be reported
    problems: Mapping[str, str | None]  # every topic's, or None
    curve: CurveKind | None = None  # the one that the fallback ran


class ControlLaw:
    """One inverter's controller. It takes each setpoint to be in force until told to `forget`."""

    def __init__(self, settings: TickSettings | None = None) -> None:
        self._settings = settings or TickSettings()
        self._sensors, self._guard, self._following = SensorChecks(), Guard(), FollowingWatch()
        self._oscillation = OscillationWatch()
        self._ceiling = GainCeiling()
        self._volt_var: DampedVoltVar | None = None
        self._ticked_at_s = -math.inf
        self.commanded_kvar: float | None = None  # None: we do not know what is in force

    @property
    def withheld(self) -> frozenset[str]:
        return self._sensors.withheld

    @property
    def following(self) -> bool | None:
        return self._following.following

    def forget(self) -> None:
        """The last setpoint may not be in force: a write failed, or the inverter was let go."""
        self.commanded_kvar = self._volt_var = None

    def step(
        self,
        rule: ReadyRule | str,
        inputs: Mapping[str, float],
        allowed: VarRange,
        at_s: float,
        *,
        resting: bool = False,
        curve: Curve | None = None,
    ) -> Step:
        """Run one tick at `at_s` seconds on any steady clock.

        `rule` is the rule in force, or why there is none. `inputs` has the fresh readings by input
        name, without `q_max_kvar`. Its `q_kvar` is the measured output, if there is one. It may
        also have `highest_phase_pu` and `lowest_phase_pu`, and `net_kw` and `net_kvar` if the load
        was worked out from them. While `resting`, the setpoint moves only for safety.
        `curve` is the tuned one to fall back on, in place of the rule's own or the default.
        """
        settings, kva = self._settings, allowed.kva
        elapsed_s = min(at_s - self._ticked_at_s, settings.period_s)
        self._ticked_at_s, pace = at_s, min(elapsed_s / TRAINED_PERIOD_S, 1.0)
        last = self.commanded_kvar
        # The command, not the measurement: a memory of 0.9 multiplies a sensor's bias by ten.
        in_force = allowed.clip(inputs.get("q_kvar", 0.0) if last is None else last)
        if last is not None and "q_kvar" in inputs and kva and not settings.shadow:
            self._following.take(followed(last, in_force, inputs["q_kvar"], kva), pace)

        ranges = {} if isinstance(rule, str) else rule.ranges
        moving = 0.0 if settings.shadow or self.following is False else in_force
        seen = self._sensors.check(inputs, ranges, moving, kva, at_s)
        if settings.shadow:  # its setpoints move no voltage, so feedback would wind up
            seen.distrusted.update(dict.fromkeys(FEEDBACK_INPUTS, SHADOW))
        if isinstance(rule, str):
            decision, band_pu = Decision("fallback", rule), None
        else:
            decision = rule.decide(seen.values | {"q_kvar": in_force}, seen.distrusted)
            band_pu, curve = rule.rule.voltage_band_pu, curve or rule.rule.curve

        share, deadband_kvar = None, self._deadband_kvar(allowed)
        voltage_pu, feedback = seen.values.get("voltage_pu"), decision.feedback
        kind: CurveKind | None = None
        if decision.q_kvar is not None:
            target, self._volt_var = allowed.clip(decision.q_kvar), None
        elif settings.fallback == "zero" or voltage_pu is None:
            target, self._volt_var = 0.0, None
        elif curve is not None and rule != STOPPED:
            # As a rule with feedback, so that it is paced and calmed like one.
            feedback = Feedback(CURVE_STEP * curve.steepest_kvar_per_pu, 1 - CURVE_STEP)
            way_kvar = allowed.clip(float(curve.kvar(voltage_pu))) - in_force
            target, kind, self._volt_var = in_force + CURVE_STEP * way_kvar, "tuned", None
        else:
            kind = "default"
            if self._volt_var is None:
                start = agreed_kvar(in_force, voltage_pu, kva) if rule == STOPPED else in_force
                self._volt_var = DampedVoltVar(start)
            target = self._volt_var.step(voltage_pu, kva, allowed.lowest, allowed.highest, pace)
        if feedback != NO_FEEDBACK:
            share = self._ceiling.share(feedback.gain_kvar_per_pu, at_s)
            # Under-relaxing keeps the equilibrium, and makes short ticks add up to a trained one.
            target = in_force + share * pace * (target - in_force)
            # A move that is held back leaves an error of up to move / (share pace (1 - memory)).
            deadband_kvar *= share * pace * min(1 - feedback.memory, 1.0)
        if self._sensors.meter.needs_step and decision.q_kvar is not None:
            target = allowed.clip(target - math.copysign(_TEST_STEP * kva, target))
        if resting and last is not None:
            target = _rested(target, last, allowed, is_fallback=decision.q_kvar is None)
        target = self._ramped(target, in_force if last is None else last, allowed, elapsed_s)

        # The guard comes after the ramp, and no deadband keeps an output that it forbids.
        guard, side = self._guard, None
        if kva:
            guard.look(seen.phases, band_pu, in_force, kva, pace, at_s)
            guarded, side = guard.clip(target, at_s)
            target = allowed.clip(guarded)
        may_stay = last == in_force and guard.lowest <= in_force <= guard.highest
        if may_stay and target != 0 and abs(target - in_force) < deadband_kvar:
            target = in_force
        self.commanded_kvar = target
        if (gain := feedback.gain_kvar_per_pu) > 0 and kva and "pv_kw" in inputs:
            self._watch_oscillation(inputs, in_force, gain, kva, at_s)
        problems = {
            "guard": side and GUARDING[side],
            "voltage": seen.voltage_problem,
            "feedback": OSCILLATING if share is not None and share < 1 else None,
            "load": seen.load_problem,
            "following": NOT_FOLLOWING if self.following is False else None,
        }
        outcome = decision.mode, decision.reason, target, target != last, share
        return Step(*outcome, side, self.following, self.withheld, problems, kind)

    def _watch_oscillation(
        self, inputs: Mapping[str, float], in_force: float, gain: float, kva: float, at_s: float
    ) -> None:
        setpoint, lag = self.commanded_kvar or 0.0, abs(inputs.get("q_kvar", in_force) - in_force)
        sample = Sample(setpoint / kva, inputs["voltage_pu"], inputs["pv_kw"] / kva, lag / kva)
        if self._oscillation.oscillates(sample, gain / kva, self._sensors.voltage.resolution_pu):
            self._ceiling.lower(gain, at_s)

    def _ramped(self, target: float, present: float, allowed: VarRange, elapsed_s: float) -> float:
        """|target - present| <= ramp / 100 kva elapsed_s, in kvar.

        The limits come before the ramp: headroom can vanish faster than it allows.
        """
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


def _rested(target: float, last: float, allowed: VarRange, *, is_fallback: bool) -> float:
    """The last setpoint, unless the move cannot wait."""
    step_kvar = _RESTING_STEP * allowed.kva
    if target == 0 or (is_fallback and abs(target - last) >= step_kvar):
        return target
    if (limit := allowed.clip(last)) != last:  # go further than it asks, to spare the next moves
        return math.copysign(max(abs(limit) - step_kvar, 0.0), limit) + 0.0
    return last
