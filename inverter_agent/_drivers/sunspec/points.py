"""The SunSpec points that the agent uses. Offsets count from the model's ID register.

Names and offsets are those of the SunSpec Alliance's model definitions.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from inverter_agent._drivers.modbus import codec

COMMON = 1
INVERTER_MODELS = (701, 113, 112, 111, 103, 102, 101)  # in order of preference
FLOAT_INVERTER_MODELS = (111, 112, 113)
METER_MODELS = (213, 214, 212, 211, 203, 204, 202, 201)

_STORED_AS = {"sunssf": "int16", "enum16": "uint16", "bitfield16": "uint16"}
_NOT_IMPLEMENTED = {"int16": -0x8000, "uint16": 0xFFFF, "int32": -(2**31), "uint32": 2**32 - 1}


class Point(NamedTuple):
    offset: int
    type: str
    scale_factor: str | None = None
    text_words: int = 0

    @property
    def stored_as(self) -> str:
        return _STORED_AS.get(self.type, self.type)

    @property
    def end(self) -> int:
        return self.offset + (self.text_words or codec.word_count(self.stored_as))

    def decode(self, words: Sequence[int]) -> float | None:
        """The unscaled value, or None for "not implemented"."""
        value = codec.decode(self.stored_as, words)
        if not math.isfinite(value) or value == _NOT_IMPLEMENTED.get(self.stored_as):
            return None
        return None if self.type == "sunssf" and abs(value) > 10 else value


def _points(kind: str, scale_factor: str | None = None, /, **offsets: int) -> dict[str, Point]:
    return {name: Point(offset, kind, scale_factor) for name, offset in offsets.items()}


_INTEGER_INVERTER = {
    **_points("uint16", "V_SF", PPVphAB=7, PPVphBC=8, PPVphCA=9, PhVphA=10, PhVphB=11, PhVphC=12),
    **_points("int16", "W_SF", W=14),
    **_points("int16", "VAr_SF", VAr=20),
    **_points("sunssf", V_SF=13, W_SF=15, VAr_SF=21),
    **_points("enum16", St=38),
}
_FLOAT_INVERTER = {
    **_points("float32", PPVphAB=10, PPVphBC=12, PPVphCA=14, PhVphA=16, PhVphB=18, PhVphC=20),
    **_points("float32", W=22, VAr=28),
    **_points("enum16", St=48),
}
_INTEGER_METER = {
    **_points("int16", "V_SF", PhV=7, PhVphA=8),
    **_points("int16", "W_SF", W=18),
    **_points("int16", "VAR_SF", VAR=28),
    **_points("sunssf", V_SF=15, W_SF=22, VAR_SF=32),
}
_FLOAT_METER = _points("float32", PhV=10, PhVphA=12, W=28, VAR=44)

MODELS: dict[int, dict[str, Point]] = {
    COMMON: {
        "Mn": Point(2, "string", text_words=16),
        "Md": Point(18, "string", text_words=16),
        "Vr": Point(42, "string", text_words=8),
        "SN": Point(50, "string", text_words=16),
    },
    **dict.fromkeys((101, 102, 103), _INTEGER_INVERTER),
    **dict.fromkeys((111, 112, 113), _FLOAT_INVERTER),
    **dict.fromkeys((201, 202, 203, 204), _INTEGER_METER),
    **dict.fromkeys((211, 212, 213, 214), _FLOAT_METER),
    120: {
        **_points("uint16", "WRtg_SF", WRtg=3),
        **_points("uint16", "VARtg_SF", VARtg=5),
        **_points("int16", "VArRtg_SF", VArRtgQ1=7, VArRtgQ2=8, VArRtgQ3=9, VArRtgQ4=10),
        **_points("sunssf", WRtg_SF=4, VARtg_SF=6, VArRtg_SF=11),
    },
    121: {
        **_points("uint16", "WMax_SF", WMax=2),
        **_points("uint16", "VRef_SF", VRef=3),
        **_points("uint16", "VAMax_SF", VAMax=7),
        **_points("int16", "VArMax_SF", VArMaxQ1=8, VArMaxQ2=9, VArMaxQ3=10, VArMaxQ4=11),
        **_points("sunssf", WMax_SF=22, VRef_SF=23, VAMax_SF=26, VArMax_SF=27),
    },
    122: {**_points("int16", "VArAval_SF", VArAval=29), **_points("sunssf", VArAval_SF=30)},
    123: {
        **_points("int16", "VArPct_SF", VArWMaxPct=15, VArMaxPct=16, VArAvalPct=17),
        **_points("uint16", VArPct_WinTms=18, VArPct_RvrtTms=19),
        **_points("enum16", OutPFSet_Ena=14, VArPct_Mod=21, VArPct_Ena=22),
        **_points("sunssf", VArPct_SF=25),
    },
    **dict.fromkeys((126, 131), _points("bitfield16", ModEna=3)),
    701: {
        **_points("enum16", St=3, InvSt=4, ConnSt=5),
        **_points("int16", "W_SF", W=10),
        **_points("int16", "Var_SF", Var=12),
        **_points(
            "uint16", "V_SF", LLV=15, LNV=16, VL1L2=46, VL2L3=69, VL3L1=92, VL1=47, VL2=70, VL3=93
        ),
        **_points("sunssf", V_SF=114, W_SF=116, Var_SF=119),
    },
    702: {
        **_points("uint16", "W_SF", WMaxRtg=2, WMax=26),
        **_points("uint16", "VA_SF", VAMaxRtg=7, VAMax=31),
        **_points("uint16", "Var_SF", VarMaxInjRtg=8, VarMaxAbsRtg=9, VarMaxInj=32, VarMaxAbs=33),
        **_points("uint16", "V_SF", VNomRtg=14, VNom=38),
        **_points("sunssf", W_SF=45, VA_SF=47, Var_SF=48, V_SF=49),
    },
    704: {
        **_points("enum16", PFWInjEna=2, PFWAbsEna=8),
        **_points("enum16", VarSetEna=35, VarSetMod=36, VarSetPri=37, VarSetEnaRvrt=44),
        **_points("int32", "VarSet_SF", VarSet=38, VarSetRvrt=40),
        **_points("int16", "VarSetPct_SF", VarSetPct=42, VarSetPctRvrt=43),
        **_points("uint32", VarSetRvrtTms=45, VarSetRvrtRem=47),
        **_points("sunssf", VarSet_SF=57, VarSetPct_SF=58),
    },
    705: {
        **_points("enum16", Ena=2, AdptCrvRslt=4),
        **_points("uint16", AdptCrvReq=3, NPt=5, NCrv=6, RvrtCrv=11),
        **_points("uint32", RvrtTms=7, RvrtRem=9),
        **_points("sunssf", V_SF=12, DeptRef_SF=13, RspTms_SF=14),
    },
    712: _points("enum16", Ena=2),
}


def volt_var_points(curves: int, pairs: int) -> dict[str, Point]:
    """Model 705 with its stored curves, whose points are named Crv1.ActPt, Crv1.V1 and so on."""
    curve = {
        **_points("uint16", ActPt=0, VRefAutoTms=6),
        **_points("enum16", DeptRef=1, Pri=2, VRefAutoEna=5, ReadOnly=9),
        **_points("uint16", "V_SF", VRef=3, **{f"V{n + 1}": 10 + 2 * n for n in range(pairs)}),
        **_points("int16", "DeptRef_SF", **{f"Var{n + 1}": 11 + 2 * n for n in range(pairs)}),
        **_points("uint32", "RspTms_SF", RspTms=7),
    }
    return MODELS[705] | {
        f"Crv{n + 1}.{name}": point._replace(offset=15 + n * (10 + 2 * pairs) + point.offset)
        for n in range(curves)
        for name, point in curve.items()
    }
