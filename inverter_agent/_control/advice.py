"""What an installer should know about a device before leaving an agent on it."""

from inverter_agent._drivers.interface import DeviceInfo, Measurement


def device_warnings(info: DeviceInfo, measured: Measurement) -> list[str]:
    warnings = list(info.warnings)
    if info.setpoint is None:
        warnings.append("it takes no var setpoint, so an agent can only watch it (--shadow)")
    elif not info.reversion_timer:
        warnings.append("no reversion timer: if the agent dies, its last setpoint stays in force")
    if measured.limits is None:
        warnings.append("it gives no rating: set --rating-kva")
    if measured.pv_kw is not None and not measured.idle:
        if measured.q_kvar is None:
            warnings.append("it does not report reactive power, so nothing shows that it obeys")
        if measured.voltage_pu is None:
            warnings.append(
                "no per-unit voltage, so rules run without feedback and the fallback is zero "
                "vars: check --nominal-voltage-v"
            )
    return warnings
