"""The points through which models 704 and 123 take a var setpoint, and the other var modes."""

from dataclasses import dataclass
from typing import Literal

Base = Literal["vars", "WMax", "VAMax", "VarMax", "available vars"]


@dataclass(frozen=True)
class VarMode:
    code: int
    point: str
    base: Base

    def __str__(self) -> str:
        return f"{self.point} in {'vars' if self.base == 'vars' else f'percent of {self.base}'}"


@dataclass(frozen=True)
class Layout:
    modes: tuple[VarMode, ...]  # in order of preference; available vars move with the sun
    mode: str
    enable: str
    timer: str
    zeroed: tuple[str, ...]

    @property
    def setpoints(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(mode.point for mode in self.modes))

    @property
    def settings(self) -> tuple[str, ...]:
        """Every point that the agent may write, but for the enable."""
        return (*self.setpoints, self.mode, self.timer, *self.zeroed)


LAYOUTS = {
    704: Layout(
        (
            VarMode(4, "VarSet", "vars"),
            VarMode(3, "VarSetPct", "VAMax"),
            VarMode(1, "VarSetPct", "VarMax"),
            VarMode(0, "VarSetPct", "WMax"),
            VarMode(2, "VarSetPct", "available vars"),
        ),
        mode="VarSetMod",
        enable="VarSetEna",
        timer="VarSetRvrtTms",
        # On expiry, no vars and switch off; active power comes first.
        zeroed=("VarSetRvrt", "VarSetPctRvrt", "VarSetEnaRvrt", "VarSetPri"),
    ),
    123: Layout(
        (
            VarMode(1, "VArWMaxPct", "WMax"),
            VarMode(2, "VArMaxPct", "VarMax"),
            VarMode(3, "VArAvalPct", "available vars"),
        ),
        mode="VArPct_Mod",
        enable="VArPct_Ena",
        timer="VArPct_RvrtTms",
        zeroed=("VArPct_WinTms",),  # no random delay before a setpoint acts
    ),
}


VOLT_VAR = "volt-var"

# An inverter runs one var function at a time, so it may switch these off when given a setpoint.
OWN_FUNCTIONS = {
    (705, "Ena"): VOLT_VAR,
    (126, "ModEna"): VOLT_VAR,
    (712, "Ena"): "watt-var",
    (131, "ModEna"): "power factor by watts",
    (704, "PFWInjEna"): "fixed power factor",
    (704, "PFWAbsEna"): "fixed power factor",
    (123, "OutPFSet_Ena"): "fixed power factor",
}
