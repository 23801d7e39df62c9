"""Holding an inverter's setpoint and handing it back, and knowing which of them is in force."""

from typing import NamedTuple

from inverter_agent._alerts import Alerts
from inverter_agent._drivers import DeviceError
from inverter_agent._site import Site

_LONGEST_WAIT_TICKS = 20


class InForce(NamedTuple):
    """`setpoint_kvar` is None if the agent has none in force, or if `reason` says it may have."""

    setpoint_kvar: float | None
    reason: str | None = None


class SetpointWriter:
    def __init__(self, site: Site, alerts: Alerts) -> None:
        self._site = site
        self._alerts = alerts
        self._failed_writes = 0
        self._ticks_to_wait = 0
        self._write_failure = ""

    def apply(self, q_kvar: float, *, changed: bool) -> InForce:
        """If the write fails, the inverter is handed back, and the result has a reason."""
        if self._ticks_to_wait:
            self._ticks_to_wait -= 1
            return self.hand_back(self._write_failure)
        try:
            applied_kvar = self._site.write(q_kvar) if changed else self._site.hold()
        except DeviceError as error:
            self._alerts.report("write", str(error))
            self._write_failure = f"cannot write: {error}"
            self._failed_writes = min(self._failed_writes + 1, _LONGEST_WAIT_TICKS)
            in_force = self.hand_back(self._write_failure)
            if in_force.reason == self._write_failure:  # each try writes settings, maybe to flash
                self._ticks_to_wait = min(2**self._failed_writes // 8, _LONGEST_WAIT_TICKS)
            return in_force
        self._failed_writes = 0
        self._alerts.report("write", None)
        self._alerts.report("hand-back", None)
        self._alerts.report("record", self._site.record_problem)
        return InForce(applied_kvar)

    def hand_back(self, reason: str) -> InForce:
        """Called at every tick without a setpoint, so a failure is tried again."""
        try:
            self._site.release()
        except DeviceError as error:
            self._alerts.report("hand-back", f"the inverter is not as it was found: {error}")
        else:
            self._alerts.report("hand-back", None)
            return InForce(None, reason)
        try:
            held_kvar = self._site.read_setpoint()
        except DeviceError:
            held_kvar = None
        if held_kvar == 0:
            return InForce(None, reason)
        holds = "may hold its last setpoint" if held_kvar is None else "holds its last setpoint"
        # First, since a long reason is cut short.
        return InForce(held_kvar, f"cannot switch the vars off, and the inverter {holds}; {reason}")
