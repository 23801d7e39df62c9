"""How model 705 adopts a volt-var curve, and what the live one asks for."""

from collections.abc import Collection, Container, Mapping

import numpy as np

from feeder_lab._sunspec.layout import VOLT_VAR_CURVES, VOLT_VAR_PAIRS
from feeder_lab._sunspec.registers import Model
from shared._inverter import VOLT_VAR_SHARE, VOLT_VAR_VOLTAGE_PU

_COMPLETED, _FAILED = 1, 2
_W_MAX, _VAR_MAX, _VA_MAX = 0, 1, 3
_PAIRS = range(1, VOLT_VAR_PAIRS + 1)
_CURVE_ACCEPTS: Mapping[str, Container[int]] = {
    "ActPt": range(2, VOLT_VAR_PAIRS + 1),
    "DeptRef": (_W_MAX, _VAR_MAX, _VA_MAX),
    "Pri": (0,),  # active power
    "VRef": range(9500, 10501),
    "RspTms": range(10, 901),
    **{f"V{n}": range(5000, 15001) for n in _PAIRS},
    **{f"Var{n}": range(-10000, 10001) for n in _PAIRS},
}


class VoltVar705:
    """It starts switched off, with the default curve. VRef moves the points, as in OpenDER."""

    accepts: Mapping[str, Container[int]] = {
        "Ena": (0, 1),
        "AdptCrvReq": range(VOLT_VAR_CURVES + 1),
        **{
            f"Crv{number}.{name}": values
            for number in range(2, VOLT_VAR_CURVES + 1)
            for name, values in _CURVE_ACCEPTS.items()
        },
    }

    def __init__(self, model: Model, settings: Model) -> None:
        self.model = model
        self._settings = settings
        model.update(NPt=VOLT_VAR_PAIRS, NCrv=VOLT_VAR_CURVES, V_SF=-2, DeptRef_SF=-2, RspTms_SF=-1)
        default: dict[str, float] = {"ActPt": 4, "DeptRef": _VA_MAX, "VRef": 100, "RspTms": 5}
        for n, voltage_pu, share in zip(_PAIRS, VOLT_VAR_VOLTAGE_PU, VOLT_VAR_SHARE, strict=True):
            default |= {f"V{n}": 100 * voltage_pu, f"Var{n}": 100 * share}
        for number in range(1, VOLT_VAR_CURVES + 1):
            model.update(**{f"Crv{number}.{name}": value for name, value in default.items()})
        model["Crv1.ReadOnly"] = 1

    def written(self, names: Collection[str], now_s: float) -> None:
        model = self.model
        if "AdptCrvReq" not in names or not (number := int(model["AdptCrvReq"])):
            return
        rises = np.all(np.diff(self._axis(number, "V")) >= 0)
        model["AdptCrvRslt"] = _COMPLETED if rises else _FAILED
        if rises:
            model.update(**{f"Crv1.{x}": model[f"Crv{number}.{x}"] for x in _CURVE_ACCEPTS})

    def wanted_var(self, voltage_pu: float) -> float | None:
        """Positive to inject; None while the function is off."""
        model = self.model
        if not model["Ena"]:
            return None
        at = 100 * voltage_pu - (model["Crv1.VRef"] - 100)
        percent = float(np.interp(at, self._axis(1, "V"), self._axis(1, "Var")))
        var_max = "VarMaxInj" if percent >= 0 else "VarMaxAbs"
        base = {_W_MAX: "WMax", _VAR_MAX: var_max, _VA_MAX: "VAMax"}[int(model["Crv1.DeptRef"])]
        return percent / 100 * self._settings[base]

    def _axis(self, number: int, name: str) -> list[float]:
        active = _PAIRS[: int(self.model[f"Crv{number}.ActPt"])]
        return [self.model[f"Crv{number}.{name}{n}"] for n in active]
