"""One tick on a device: measure, run the control law, write the setpoint, report."""

from dataclasses import replace
from datetime import datetime, timedelta

from inverter_agent._advice import device_warnings
from inverter_agent._alerts import Alerts
from inverter_agent._driver import DeviceError, Measurement
from inverter_agent._orders import RULE_FORMAT, Orders
from inverter_agent._settings import AgentSettings
from inverter_agent._signs import METER_REVERSED, VARS_REVERSED, SignWatch
from inverter_agent._site import Site
from shared._modes import Decision
from shared._rule import LOCAL_INPUTS
from shared._tick import FROZEN_VOLTAGE, ControlLaw, Step, VarRange
from shared._wire import Telemetry

_REVERSED_PAUSE = timedelta(hours=1)
_OSCILLATING = (
    "the output oscillated, so the rule's gain is lowered. The feeder may be weaker than its "
    "model, or the inverter slow to follow"
)


def _allowed(measured: Measurement, orders: Orders) -> VarRange:
    """What both the device and the rule allow at this moment."""
    limits = [x for x in (measured.limits, orders.held and orders.held.rule.limits) if x]
    kva = min((limit.kva for limit in limits), default=0.0)
    if not limits or measured.pv_kw is None:
        return VarRange(kva=kva)
    ranges = [limit.var_range_kvar(measured.pv_kw) for limit in limits]
    return VarRange(max(float(r[0]) for r in ranges), min(float(r[1]) for r in ranges), kva)


class Controller:
    def __init__(self, site: Site, settings: AgentSettings, alerts: Alerts) -> None:
        self._site = site
        self._settings = settings
        self._alerts = alerts
        self._signs = SignWatch()
        self._law = ControlLaw(settings.tick_settings)
        self._paused_until: datetime | None = None
        self._failed_reads = 0
        self._described = False

    def tick(self, orders: Orders, now: datetime, monotonic: float) -> Telemetry:
        try:
            measured = self._site.read()
        except DeviceError as error:
            self._failed_reads += 1
            self._alerts.report("device", str(error))
            # One lost read is no reason to drop the vars, but they must not stay on unwatched.
            self._let_go(release=self._failed_reads > 1)
            return self._report(now, orders, Decision("fallback", f"cannot read: {error}"))
        self._failed_reads = 0
        allowed = _allowed(measured, orders)
        if obstacle := self._obstacle(measured, allowed, now):
            self._alerts.report("device", None)
            self._let_go(release=True)
            return self._report(now, orders, Decision("fallback", obstacle), measured)

        step = self._law.step(
            orders.rule_at(now), self._inputs(measured, orders, now), allowed, monotonic
        )
        self._alerts.report("voltage", FROZEN_VOLTAGE if step.voltage_frozen else None)
        if step.voltage_frozen:  # or the operator would calibrate on it
            measured = replace(measured, voltage_pu=None)
        calming = step.feedback_share is not None and step.feedback_share < 1
        self._alerts.report("feedback", _OSCILLATING if calming else None)
        decision = Decision(step.mode, step.reason)
        try:
            setpoint: float | None = self._apply(step)
        except DeviceError as error:
            self._alerts.report("device", str(error))
            self._let_go(release=False)
            decision, setpoint = Decision("fallback", f"cannot write: {error}"), None
        else:
            self._alerts.report("device", None)
        self._advise_once(measured)
        return self._report(now, orders, decision, measured, allowed, setpoint, step.feedback_share)

    def _inputs(self, measured: Measurement, orders: Orders, now: datetime) -> dict[str, float]:
        """The fresh remote inputs, and the local ones that were read."""
        remote = {
            name: signal.value
            for name, signal in orders.signals.items()
            if name not in LOCAL_INPUTS
            and abs((now - signal.time).total_seconds()) <= self._settings.max_signal_age_s
        }
        local = {
            "pv_kw": measured.pv_kw,
            "load_kw": measured.load_kw,
            "load_kvar": measured.load_kvar,
            "voltage_pu": measured.voltage_pu,
            "q_kvar": self._site.applied_kvar if measured.q_kvar is None else measured.q_kvar,
        }
        return remote | {name: value for name, value in local.items() if value is not None}

    def _obstacle(self, measured: Measurement, allowed: VarRange, now: datetime) -> str | None:
        """Why the inverter must be left alone. Also raises the alerts about signs."""
        meter_reversed = self._signs.meter_is_reversed(measured, allowed.kva)
        self._alerts.report("meter", METER_REVERSED if meter_reversed else measured.meter_problem)
        in_force = None if self._settings.shadow else self._law.commanded_kvar
        if self._signs.vars_are_reversed(in_force, measured.q_kvar, allowed.kva):
            # Reversed, both the rule and volt-var would push the voltage the wrong way.
            self._paused_until = now + _REVERSED_PAUSE
        paused = self._paused_until is not None and now < self._paused_until
        self._alerts.report("var sign", VARS_REVERSED if paused else None)
        if paused:
            return VARS_REVERSED
        return measured.idle and f"the inverter is {measured.idle}"

    def _apply(self, step: Step) -> float:
        """Returns the setpoint in force, as the device rounded it."""
        if self._settings.shadow:
            return step.setpoint_kvar
        return self._site.write(step.setpoint_kvar) if step.changed else self._site.hold()

    def _let_go(self, *, release: bool) -> None:
        self._law.forget()
        if release:
            try:
                self._site.release()
            except DeviceError:
                return  # it is asleep or away; this is tried again at every tick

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
        orders: Orders,
        decision: Decision,
        measured: Measurement | None = None,
        allowed: VarRange | None = None,
        setpoint_kvar: float | None = None,
        feedback_share: float | None = None,
    ) -> Telemetry:
        measured = measured or Measurement()
        return Telemetry(
            time=now,
            mode=decision.mode,
            reason=decision.reason and decision.reason[:300],
            rule_version=orders.held.rule.version if orders.held else None,
            setpoint_kvar=setpoint_kvar,
            q_kvar=measured.q_kvar,
            q_min_kvar=allowed.lowest if allowed else None,
            q_max_kvar=allowed.highest if allowed else None,
            pv_kw=0.0 if measured.idle and measured.pv_kw is None else measured.pv_kw,
            load_kw=measured.load_kw,
            load_kvar=measured.load_kvar,
            voltage_pu=measured.voltage_pu,
            shadow=self._settings.shadow,
            rule_format=RULE_FORMAT,
            feedback_share=feedback_share,
        )
