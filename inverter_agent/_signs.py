"""Noticing, while running, that a device counts in the other direction."""

from inverter_agent._driver import Measurement

_TICKS_OF_EVIDENCE = 3
_CLEAR_SHARE = 0.05  # of the rating

VARS_REVERSED = (
    "reversed var sign: the inverter reports the opposite of its setpoint. "
    "Run `kernelvar-agent commission`"
)
METER_REVERSED = (
    "reversed meter sign: the load comes out negative. "
    "If the meter counts export as positive, set KERNELVAR_INVERT=meter-kw,meter-kvar"
)


class SignWatch:
    def __init__(self) -> None:
        self._mirrored_ticks = 0
        self._negative_load_ticks = 0

    def vars_are_reversed(
        self, setpoint_kvar: float | None, q_kvar: float | None, kva: float
    ) -> bool:
        """The output mirrors the setpoint in force. One that merely ignores it does not count."""
        mirrored = (
            setpoint_kvar is not None
            and q_kvar is not None
            and abs(setpoint_kvar) > _CLEAR_SHARE * kva
            and abs(q_kvar + setpoint_kvar) < 0.1 * abs(setpoint_kvar)
        )
        self._mirrored_ticks = self._mirrored_ticks + 1 if mirrored else 0
        return self._mirrored_ticks >= _TICKS_OF_EVIDENCE

    def meter_is_reversed(self, measured: Measurement, kva: float) -> bool:
        negative = load_is_negative(measured, kva)
        self._negative_load_ticks = self._negative_load_ticks + 1 if negative else 0
        return self._negative_load_ticks >= _TICKS_OF_EVIDENCE


def load_is_negative(measured: Measurement, kva: float) -> bool:
    return measured.load_kw is not None and measured.load_kw < -_CLEAR_SHARE * kva
