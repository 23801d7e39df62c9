"""Noticing, while running, that a device counts in the other direction."""

_TICKS_OF_EVIDENCE = 3
_CLEAR_SHARE = 0.05  # of the rating

VARS_REVERSED = (
    "reversed var sign: the inverter reports the opposite of its setpoint. "
    "Run `kernelvar-agent commission`"
)


class SignWatch:
    def __init__(self) -> None:
        self._mirrored_ticks = 0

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
