"""How models 123 and 704 take a var setpoint, and let it lapse."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Container, Mapping

from feeder_lab._sunspec.registers import Model

_PERCENT = range(-10000, 10001)
_VARS = range(1 - 2**31, 2**31)
_SWITCH = (0, 1)


class VarControl(ABC):
    """A control model. `settings` is the model that holds the bases of its percentages."""

    accepts: Mapping[str, Container[int]]  # the raw values that each writable point takes
    _enable: str
    _timeout: str
    _restarts_timer: frozenset[str]

    def __init__(self, model: Model, settings: Model) -> None:
        self.model = model
        self._settings = settings
        self._expires_at = math.inf

    def written(self, names: Collection[str], now_s: float) -> None:
        if not self.model[self._enable]:
            self._expires_at = math.inf
        elif not self._restarts_timer.isdisjoint(names):
            self._expires_at = now_s + (self.model[self._timeout] or math.inf)

    def run_timer(self, now_s: float) -> None:
        if now_s >= self._expires_at:
            self._expires_at = math.inf
            self._revert()

    def setpoint_var(self, available_var: float) -> float | None:
        """What is asked for, positive to inject; None while the function is off."""
        return self._requested_var(available_var) if self.model[self._enable] else None

    @abstractmethod
    def _requested_var(self, available_var: float) -> float: ...

    @abstractmethod
    def _revert(self) -> None: ...


class Control123(VarControl):
    accepts: Mapping[str, Container[int]] = {
        "VArWMaxPct": _PERCENT,
        "VArMaxPct": _PERCENT,
        "VArPct_RvrtTms": range(0xFFFF),
        "VArPct_Mod": (0, 1, 2),
        "VArPct_Ena": _SWITCH,
    }
    _enable = "VArPct_Ena"
    _timeout = "VArPct_RvrtTms"
    _restarts_timer = frozenset({"VArPct_Ena"})

    def __init__(self, model: Model, settings: Model) -> None:
        super().__init__(model, settings)
        model.update(Conn=1, VArPct_SF=-2, VArPct_Mod=2)
        self._latched_var = 0.0

    def written(self, names: Collection[str], now_s: float) -> None:
        super().written(names, now_s)
        # The strict reading of 123: a change takes effect only when the enable is written.
        if self._enable in names:
            percent = self.model["VArMaxPct"]
            limit = self._settings["VArMaxQ1" if percent >= 0 else "VArMaxQ4"]
            by_mode = (0.0, self.model["VArWMaxPct"] * self._settings["WMax"], percent * abs(limit))
            self._latched_var = by_mode[int(self.model["VArPct_Mod"])] / 100

    def _requested_var(self, available_var: float) -> float:
        return self._latched_var

    def _revert(self) -> None:
        self.model[self._enable] = 0


class Control704(VarControl):
    accepts: Mapping[str, Container[int]] = {
        "VarSetEna": _SWITCH,
        "VarSetMod": range(5),
        "VarSetPri": (0, 1, 2),
        "VarSet": _VARS,
        "VarSetRvrt": _VARS,
        "VarSetPct": _PERCENT,
        "VarSetPctRvrt": _PERCENT,
        "VarSetEnaRvrt": _SWITCH,
        "VarSetRvrtTms": range(2**32 - 1),
    }
    _enable = "VarSetEna"
    _timeout = "VarSetRvrtTms"
    _restarts_timer = frozenset({"VarSetEna", "VarSet", "VarSetPct", "VarSetRvrtTms"})

    def __init__(self, model: Model, settings: Model) -> None:
        super().__init__(model, settings)
        model["VarSetPct_SF"] = -2
        model.fit("VarSet", settings["VAMax"])

    def run_timer(self, now_s: float) -> None:
        super().run_timer(now_s)
        remaining_s = self._expires_at - now_s
        self.model["VarSetRvrtRem"] = 0 if math.isinf(remaining_s) else math.ceil(remaining_s)

    def _requested_var(self, available_var: float) -> float:
        mode = int(self.model["VarSetMod"])
        if mode == 4:
            return self.model["VarSet"]
        percent, settings = self.model["VarSetPct"], self._settings
        var_max = settings["VarMaxInj" if percent >= 0 else "VarMaxAbs"]
        return percent / 100 * (settings["WMax"], var_max, available_var, settings["VAMax"])[mode]

    def _revert(self) -> None:
        for name in ("VarSet", "VarSetPct", "VarSetEna"):
            self.model[name] = self.model[f"{name}Rvrt"]
