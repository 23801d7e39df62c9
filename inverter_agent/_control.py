"""One tick: measure, choose the mode, limit the setpoint, write it."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta
from statistics import median

from inverter_agent._advice import device_warnings
from inverter_agent._alerts import Alerts
from inverter_agent._driver import DeviceError, Measurement
from inverter_agent._modes import Decision, decide
from inverter_agent._orders import Orders
from inverter_agent._settings import AgentSettings
from inverter_agent._signs import METER_REVERSED, VARS_REVERSED, SignWatch
from inverter_agent._site import Site
from inverter_agent._volt_var import DampedVoltVar
from shared._inverter import volt_var_kvar
from shared._wire import Telemetry

_REVERSED_PAUSE = timedelta(hours=1)


@dataclass(frozen=True)
class _Range:
    """What both the device and the rule allow at this moment."""

    lowest: float = 0.0
    highest: float = 0.0
    kva: float = 0.0

    @classmethod
    def of(cls, measured: Measurement, orders: Orders) -> "_Range":
        limits = [x for x in (measured.limits, orders.held and orders.held.rule.limits) if x]
        kva = min((limit.kva for limit in limits), default=0.0)
        if not limits or measured.pv_kw is None:
            return cls(kva=kva)
        ranges = [limit.var_range_kvar(measured.pv_kw) for limit in limits]
        return cls(max(float(r[0]) for r in ranges), min(float(r[1]) for r in ranges), kva)

    def clip(self, q_kvar: float) -> float:
        return min(max(q_kvar, self.lowest), self.highest) + 0.0


class Controller:
    def __init__(self, site: Site, settings: AgentSettings, alerts: Alerts) -> None:
        self._site = site
        self._settings = settings
        self._alerts = alerts
        self._signs = SignWatch()
        self._volt_var: DampedVoltVar | None = None
        self._commanded_kvar: float | None = None  # None: we do not know what is in force
        self._paused_until: datetime | None = None
        self._ticked_at = -math.inf
        self._failed_reads = 0
        self._described = False

    def tick(self, orders: Orders, now: datetime, monotonic: float) -> Telemetry:
        # A stop brings a tick forward, and the ramp allows that one less.
        step_s = min(monotonic - self._ticked_at, self._settings.period_s)
        self._ticked_at = monotonic
        try:
            measured = self._site.read()
        except DeviceError as error:
            self._failed_reads += 1
            self._alerts.report("device", str(error))
            # One lost read is no reason to drop the vars, but they must not stay on unwatched.
            self._let_go(release=self._failed_reads > 1)
            return self._report(now, orders, Decision("fallback", f"cannot read: {error}"))
        self._failed_reads = 0
        allowed = _Range.of(measured, orders)
        if obstacle := self._obstacle(measured, allowed, now):
            self._alerts.report("device", None)
            self._let_go(release=True)
            return self._report(now, orders, Decision("fallback", obstacle), measured)

        decision = decide(orders, measured, now, self._settings.max_signal_age_s)
        present = allowed.clip(measured.q_kvar or 0.0)
        present = present if self._commanded_kvar is None else self._commanded_kvar
        if decision.q_kvar is None:
            target = self._fallback_kvar(measured, allowed, present, orders.stopped)
        else:
            target, self._volt_var = allowed.clip(decision.q_kvar), None
        try:
            setpoint = self._apply(self._ramped(target, present, allowed, step_s), allowed)
        except DeviceError as error:
            self._alerts.report("device", str(error))
            self._let_go(release=False)
            decision, setpoint = Decision("fallback", f"cannot write: {error}"), None
        else:
            self._alerts.report("device", None)
        self._advise_once(measured)
        return self._report(now, orders, decision, measured, allowed, setpoint)

    def _obstacle(self, measured: Measurement, allowed: _Range, now: datetime) -> str | None:
        """Why the inverter must be left alone. Also raises the alerts about signs."""
        meter_reversed = self._signs.meter_is_reversed(measured, allowed.kva)
        self._alerts.report("meter", METER_REVERSED if meter_reversed else measured.meter_problem)
        in_force = None if self._settings.shadow else self._commanded_kvar
        if self._signs.vars_are_reversed(in_force, measured.q_kvar, allowed.kva):
            # Reversed, both the rule and volt-var would push the voltage the wrong way.
            self._paused_until = now + _REVERSED_PAUSE
        paused = self._paused_until is not None and now < self._paused_until
        self._alerts.report("var sign", VARS_REVERSED if paused else None)
        if paused:
            return VARS_REVERSED
        return measured.idle and f"the inverter is {measured.idle}"

    def _fallback_kvar(
        self, measured: Measurement, allowed: _Range, present: float, stopped: bool
    ) -> float:
        if self._settings.fallback == "zero" or measured.voltage_pu is None:
            self._volt_var = None
            return 0.0
        if self._volt_var is None:
            if stopped:  # the rule may be the trouble: keep only the vars that the curve wants too
                wanted = float(volt_var_kvar(measured.voltage_pu, allowed.kva))
                present = median((0.0, present, wanted))
            self._volt_var = DampedVoltVar(present)
        return self._volt_var.step(
            measured.voltage_pu, allowed.kva, allowed.lowest, allowed.highest
        )

    def _ramped(self, target: float, present: float, allowed: _Range, step_s: float) -> float:
        """The limits come before the ramp: headroom can vanish faster than it allows."""
        settings = self._settings
        if not settings.ramp_percent_per_s:
            return target
        most = settings.ramp_percent_per_s / 100 * allowed.kva * step_s
        return allowed.clip(min(max(target, present - most), present + most))

    def _apply(self, q_kvar: float, allowed: _Range) -> float:
        """Write the setpoint, or keep the last one if it is as good. Returns the one in force."""
        last, shadow = self._commanded_kvar, self._settings.shadow
        if last is not None and self._is_as_good(last, q_kvar, allowed):
            return last if shadow else self._site.hold()
        self._commanded_kvar = q_kvar
        return q_kvar if shadow else self._site.write(q_kvar)

    def _is_as_good(self, last: float, q_kvar: float, allowed: _Range) -> bool:
        settings = self._settings
        percent = settings.deadband_percent
        if settings.ramp_percent_per_s:  # or a slow ramp could never leave the deadband
            percent = min(percent, settings.ramp_percent_per_s * settings.period_s / 2)
        near = abs(q_kvar - last) < percent / 100 * allowed.kva
        return q_kvar == last or (near and q_kvar != 0 and allowed.clip(last) == last)

    def _let_go(self, *, release: bool) -> None:
        self._commanded_kvar = self._volt_var = None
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
        allowed: _Range | None = None,
        setpoint_kvar: float | None = None,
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
        )
