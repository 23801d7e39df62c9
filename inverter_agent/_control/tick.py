"""One tick on a device: measure, run the control law, write the setpoint, report."""

from datetime import datetime, timedelta
from typing import Any

from inverter_agent._alerts import Alerts
from inverter_agent._control.setpoint_writer import InForce, SetpointWriter
from inverter_agent._control.signs import VARS_REVERSED, SignWatch
from inverter_agent._drivers import DeviceError, Measurement
from inverter_agent._operator import RULE_FORMAT, OperatorState
from inverter_agent._settings import AgentSettings
from inverter_agent._site import Site, device_warnings
from shared._control_law import ControlLaw, Step, VarRange
from shared._messages import OWN_VOLT_VAR, TUNED_CURVE, Telemetry
from shared._rule import LOCAL_INPUTS

_REVERSED_PAUSE = timedelta(hours=1)
_ROUNDING = 0.02  # of the rating
_HELD_BACK = "the inverter holds another setpoint than it was given"


def _allowed(measured: Measurement, state: OperatorState) -> VarRange:
    """What both the device and the rule allow at this moment."""
    limits = [x for x in (measured.limits, state.held and state.held.rule.limits) if x]
    kva = min((limit.kva for limit in limits), default=0.0)
    if not limits or measured.pv_kw is None:
        return VarRange(kva=kva)
    ranges = [limit.var_range_kvar(measured.pv_kw) for limit in limits]
    return VarRange(max(float(r[0]) for r in ranges), min(float(r[1]) for r in ranges), kva)


def _pv_kw(measured: Measurement) -> float | None:
    return 0.0 if measured.idle and measured.pv_kw is None else measured.pv_kw


class Controller:
    def __init__(self, site: Site, settings: AgentSettings, alerts: Alerts) -> None:
        self._site = site
        self._settings = settings
        self._alerts = alerts
        self._writer = SetpointWriter(site, alerts)
        self._signs = SignWatch()
        self._law = ControlLaw(settings.tick_settings)
        self._paused_until: datetime | None = None
        self._held_back = False
        self._described = False
        self.kva = 0.0  # as last known

    def tick(self, state: OperatorState, now: datetime, monotonic: float) -> Telemetry:
        try:
            measured = self._site.read()
        except DeviceError as error:
            self._alerts.report("device", str(error))
            return self._report(now, state, self._after_lost_read(f"cannot read: {error}"))
        self._alerts.report("device", None)
        self._alerts.report("meter", measured.meter_problem)
        allowed = _allowed(measured, state)
        self.kva = allowed.kva or self.kva
        if obstacle := self._obstacle(measured, allowed, now):
            in_force = self._hand_back(obstacle)
            self._report_problems(self._step(measured, allowed, state, now, monotonic), in_force)
            self._forget()  # that step only judged the readings, which are reported all the same
            return self._report(now, state, in_force, measured)

        step = self._step(measured, allowed, state, now, monotonic)
        in_force = self._apply(step, allowed.kva)
        self._report_problems(step, in_force)
        self._advise_once(measured)
        return self._report(now, state, in_force, measured, allowed, step)

    def _step(
        self,
        measured: Measurement,
        allowed: VarRange,
        state: OperatorState,
        now: datetime,
        at_s: float,
    ) -> Step:
        inputs, resting = self._inputs(measured, state, now), self._site.is_resting()
        self._held_back &= not resting
        rule, curve = state.rule_at(now), state.curve_at(now)
        return self._law.step(rule, inputs, allowed, at_s, resting=resting, curve=curve)

    def _report_problems(self, step: Step, in_force: InForce) -> None:
        for topic, problem in step.problems.items():
            self._alerts.report(topic, None if topic == "guard" and in_force.reason else problem)

    def _inputs(
        self, measured: Measurement, state: OperatorState, now: datetime
    ) -> dict[str, float]:
        """The fresh remote inputs, and the local ones that were read."""
        remote = {
            name: signal.value
            for name, signal in state.signals.items()
            if name not in LOCAL_INPUTS
            and abs((now - signal.time).total_seconds()) <= self._settings.max_signal_age_s
        }
        local = {
            "pv_kw": _pv_kw(measured),
            "load_kw": measured.load_kw,
            "load_kvar": measured.load_kvar,
            "voltage_pu": measured.voltage_pu,
            "q_kvar": self._site.applied_kvar or 0.0
            if measured.q_kvar is None
            else measured.q_kvar,
            "highest_phase_pu": measured.highest_voltage_pu,
            "lowest_phase_pu": measured.lowest_voltage_pu,
            "net_kw": measured.net_kw,
            "net_kvar": measured.net_kvar,
        }
        return remote | {name: value for name, value in local.items() if value is not None}

    def _obstacle(self, measured: Measurement, allowed: VarRange, now: datetime) -> str | None:
        """Why the inverter must be left alone."""
        in_force = None if self._settings.shadow else self._law.commanded_kvar
        if self._signs.vars_are_reversed(in_force, measured.q_kvar, allowed.kva):
            # Reversed, both the rule and volt-var would push the voltage the wrong way.
            self._paused_until = now + _REVERSED_PAUSE
        paused = self._paused_until is not None and now < self._paused_until
        self._alerts.report("var sign", VARS_REVERSED if paused else None)
        if paused:
            return VARS_REVERSED
        return measured.idle and f"the inverter is {measured.idle}"

    def _apply(self, step: Step, kva: float) -> InForce:
        if self._settings.shadow:
            return InForce(step.setpoint_kvar)
        if step.mode == "fallback" and step.curve != "tuned" and self._gives_way():
            return self._hand_back(f"{step.reason:.250}; {OWN_VOLT_VAR}")
        in_force = self._writer.apply(step.setpoint_kvar, changed=step.changed or self._held_back)
        if in_force.reason or in_force.setpoint_kvar is None:
            self._forget()
            return in_force
        # As when it cuts setpoints short, or its power factor cannot follow the sun.
        self._held_back = abs(in_force.setpoint_kvar - step.setpoint_kvar) > _ROUNDING * kva
        self._alerts.report("setpoint", _HELD_BACK if self._held_back else None)
        if self._held_back:
            self._law.commanded_kvar = in_force.setpoint_kvar
        return in_force

    def _gives_way(self) -> bool:
        """Its own curve beats the default: the utility chose it, it is quicker, it may curtail."""
        try:
            return self._settings.fallback == "volt-var" and self._site.has_own_volt_var()
        except DeviceError:
            return not self._site.needs_release  # as at the last tick

    def _after_lost_read(self, reason: str) -> InForce:
        """One lost read is no reason to drop the vars, but they must not stay on unwatched."""
        if self._law.commanded_kvar is None or self._settings.shadow:
            return self._hand_back(reason)
        self._forget()
        return InForce(None, f"{reason}; the inverter may hold its last setpoint")

    def _hand_back(self, reason: str) -> InForce:
        self._forget()
        return self._writer.hand_back(reason)

    def _forget(self) -> None:
        self._law.forget()
        self._alerts.report("guard", None)
        self._alerts.report("setpoint", None)

    def _advise_once(self, measured: Measurement) -> None:
        if self._described or measured.pv_kw is None:
            return
        try:
            warnings = device_warnings(self._site.describe(), measured)
        except DeviceError:
            return
        self._described = True
        self._alerts.report("set-up", "; ".join(warnings) or None)

    def _report(
        self,
        now: datetime,
        state: OperatorState,
        in_force: InForce,
        measured: Measurement | None = None,
        allowed: VarRange | None = None,
        step: Step | None = None,
    ) -> Telemetry:
        """The step's mode holds only if its setpoint was put in force."""
        measured, step = measured or Measurement(), None if in_force.reason else step
        reason = step.reason if step else in_force.reason
        if step and step.curve == "tuned":
            reason = f"{reason:.250}; {TUNED_CURVE}"
        readings = {
            "load_kw": measured.load_kw,
            "load_kvar": measured.load_kvar,
            "voltage_pu": measured.voltage_pu,
            "highest_phase_pu": measured.highest_voltage_pu,
            "lowest_phase_pu": measured.lowest_voltage_pu,
        }
        trusted: dict[str, Any] = {
            name: value for name, value in readings.items() if name not in self._law.withheld
        }
        following = self._law.following
        if following and measured.q_kvar is None:  # the law was given the setpoint in its place
            following = None
        return Telemetry(
            time=now,
            mode=step.mode if step else "fallback",
            reason=reason and reason[:300],
            rule_version=state.held.rule.version if state.held else None,
            setpoint_kvar=in_force.setpoint_kvar,
            q_kvar=measured.q_kvar,
            q_min_kvar=allowed.lowest if allowed else None,
            q_max_kvar=allowed.highest if allowed else None,
            pv_kw=_pv_kw(measured),
            shadow=self._settings.shadow,
            rule_format=RULE_FORMAT,
            feedback_share=step.feedback_share if step else None,
            guard=step.guard if step else None,
            following=following,
            curve=step.curve if step else None,
            **trusted,
        )
