"""Where each point lies in the SunSpec Alliance's information models.

The agent has tables of its own on purpose: a wrong offset shared by both ends would go unseen.
"""

from typing import NamedTuple

# Types are `struct` codes. A point of type "sf" is a scale factor.
U16, I16, U32, I32, F32, SF = "H", "h", "I", "i", "f", "sf"

VOLT_VAR_CURVES, VOLT_VAR_PAIRS = 2, 4
_VOLT_VAR_CURVE_WORDS = 10 + 2 * VOLT_VAR_PAIRS


class Point(NamedTuple):
    offset: int  # from the model's ID register
    type: str
    scale_factor: str | None = None


class Layout(NamedTuple):
    """A model's length, the points that the lab implements, and the types of the others."""

    length: int
    points: dict[str, Point]
    absent: dict[str, tuple[int, ...]]  # words not listed here read 0xFFFF, as unsigned types do


def _span(first: int, last: int, step: int = 1) -> tuple[int, ...]:
    return tuple(range(first, last + 1, step))


def _phases(name: str, offset: int, kind: str, scale_factor: str | None = None) -> dict[str, Point]:
    size = 2 if kind == F32 else 1
    return {name + p: Point(offset + size * n, kind, scale_factor) for n, p in enumerate("ABC")}


def _volt_var_curve(number: int) -> dict[str, Point]:
    points = {
        "ActPt": Point(0, U16),
        "DeptRef": Point(1, U16),
        "Pri": Point(2, U16),
        "VRef": Point(3, U16, "V_SF"),
        "RspTms": Point(7, U32, "RspTms_SF"),
        "ReadOnly": Point(9, U16),
    }
    for pair in range(VOLT_VAR_PAIRS):
        points[f"V{pair + 1}"] = Point(10 + 2 * pair, U16, "V_SF")
        points[f"Var{pair + 1}"] = Point(11 + 2 * pair, I16, "DeptRef_SF")
    start = 15 + (number - 1) * _VOLT_VAR_CURVE_WORDS
    return {f"Crv{number}.{x}": p._replace(offset=start + p.offset) for x, p in points.items()}


LAYOUTS = {
    1: Layout(
        66,
        {
            "Mn": Point(2, "32s"),
            "Md": Point(18, "32s"),
            "Opt": Point(34, "16s"),
            "Vr": Point(42, "16s"),
            "SN": Point(50, "32s"),
            "DA": Point(66, U16),
        },
        {I16: (67,)},
    ),
    103: Layout(
        50,
        {
            "A": Point(2, U16, "A_SF"),
            **_phases("Aph", 3, U16, "A_SF"),
            "A_SF": Point(6, SF),
            **_phases("PhVph", 10, U16, "V_SF"),
            "V_SF": Point(13, SF),
            "W": Point(14, I16, "W_SF"),
            "W_SF": Point(15, SF),
            "Hz": Point(16, U16, "Hz_SF"),
            "Hz_SF": Point(17, SF),
            "VA": Point(18, I16, "VA_SF"),
            "VA_SF": Point(19, SF),
            "VAr": Point(20, I16, "VAr_SF"),
            "VAr_SF": Point(21, SF),
            "WH": Point(24, U32),  # zero: a counter that is not implemented
            "St": Point(38, U16),
            "Evt1": Point(40, U32),
            "Evt2": Point(42, U32),
        },
        {I16: (22, 23, 26, 28, 30, *_span(31, 37))},
    ),
    113: Layout(
        60,
        {
            "A": Point(2, F32),
            **_phases("Aph", 4, F32),
            **_phases("PhVph", 16, F32),
            "W": Point(22, F32),
            "Hz": Point(24, F32),
            "VA": Point(26, F32),
            "VAr": Point(28, F32),
            "St": Point(48, U16),
            "Evt1": Point(50, U32),
            "Evt2": Point(52, U32),
        },
        {F32: (10, 12, 14, *_span(30, 46, 2))},
    ),
    120: Layout(
        26,
        {
            "DERTyp": Point(2, U16),
            "WRtg": Point(3, U16, "WRtg_SF"),
            "WRtg_SF": Point(4, SF),
            "VARtg": Point(5, U16, "VARtg_SF"),
            "VARtg_SF": Point(6, SF),
            "VArRtgQ1": Point(7, I16, "VArRtg_SF"),
            "VArRtgQ4": Point(10, I16, "VArRtg_SF"),
            "VArRtg_SF": Point(11, SF),
        },
        {I16: (8, 9, *_span(13, 18), 20, 22, 24, 26, 27)},
    ),
    121: Layout(
        30,
        {
            "WMax": Point(2, U16, "WMax_SF"),
            "VRef": Point(3, U16, "VRef_SF"),
            "VRefOfs": Point(4, I16, "VRefOfs_SF"),
            "VAMax": Point(7, U16, "VAMax_SF"),
            "VArMaxQ1": Point(8, I16, "VArMax_SF"),
            "VArMaxQ4": Point(11, I16, "VArMax_SF"),
            "WMax_SF": Point(22, SF),
            "VRef_SF": Point(23, SF),
            "VRefOfs_SF": Point(24, SF),
            "VAMax_SF": Point(26, SF),
            "VArMax_SF": Point(27, SF),
        },
        {I16: (9, 10, *_span(13, 16), 25, *_span(28, 31))},
    ),
    123: Layout(
        24,
        {
            "Conn": Point(4, U16),
            "WMaxLim_Ena": Point(9, U16),
            "OutPFSet_Ena": Point(14, U16),
            "VArWMaxPct": Point(15, I16, "VArPct_SF"),
            "VArMaxPct": Point(16, I16, "VArPct_SF"),
            "VArPct_RvrtTms": Point(19, U16),
            "VArPct_Mod": Point(21, U16),
            "VArPct_Ena": Point(22, U16),
            "VArPct_SF": Point(25, SF),
        },
        {I16: (10, 17, 23, 24)},
    ),
    213: Layout(
        124,
        {
            "A": Point(2, F32),
            **_phases("Aph", 4, F32),
            "PhV": Point(10, F32),
            **_phases("PhVph", 12, F32),
            "Hz": Point(26, F32),
            "W": Point(28, F32),
            "VA": Point(36, F32),
            "VAR": Point(44, F32),
            "Evt": Point(124, U32),
        },
        {F32: (*_span(18, 24, 2), 30, 32, 34, 38, 40, 42, *_span(46, 122, 2))},
    ),
    701: Layout(
        153,
        {
            "ACType": Point(2, U16),
            "St": Point(3, U16),
            "InvSt": Point(4, U16),
            "ConnSt": Point(5, U16),
            "Alrm": Point(6, U32),
            "W": Point(10, I16, "W_SF"),
            "VA": Point(11, I16, "VA_SF"),
            "Var": Point(12, I16, "Var_SF"),
            "LNV": Point(16, U16, "V_SF"),
            "Hz": Point(17, U32, "Hz_SF"),
            "VL1": Point(47, U16, "V_SF"),
            "VL2": Point(70, U16, "V_SF"),
            "VL3": Point(93, U16, "V_SF"),
            "V_SF": Point(114, SF),
            "Hz_SF": Point(115, SF),
            "W_SF": Point(116, SF),
            "VA_SF": Point(118, SF),
            "Var_SF": Point(119, SF),
            "MnAlrmInfo": Point(123, "64s"),
        },
        {I16: (13, 14, *_span(35, 45), *_span(64, 68), *_span(87, 91), 113, 117, 120, 121, 122)},
    ),
    702: Layout(
        50,
        {
            "WMaxRtg": Point(2, U16, "W_SF"),
            "VAMaxRtg": Point(7, U16, "VA_SF"),
            "VarMaxInjRtg": Point(8, U16, "Var_SF"),
            "VarMaxAbsRtg": Point(9, U16, "Var_SF"),
            "VNomRtg": Point(14, U16, "V_SF"),
            "CtrlModes": Point(23, U32),
            "WMax": Point(26, U16, "W_SF"),
            "VAMax": Point(31, U16, "VA_SF"),
            "VarMaxInj": Point(32, U16, "Var_SF"),
            "VarMaxAbs": Point(33, U16, "Var_SF"),
            "VNom": Point(38, U16, "V_SF"),
            "W_SF": Point(45, SF),
            "VA_SF": Point(47, SF),
            "Var_SF": Point(48, SF),
            "V_SF": Point(49, SF),
        },
        {I16: (46, 50, 51)},
    ),
    704: Layout(
        65,
        {
            "VarSetEna": Point(35, U16),
            "VarSetMod": Point(36, U16),
            "VarSetPri": Point(37, U16),
            "VarSet": Point(38, I32, "VarSet_SF"),
            "VarSetRvrt": Point(40, I32, "VarSet_SF"),
            "VarSetPct": Point(42, I16, "VarSetPct_SF"),
            "VarSetPctRvrt": Point(43, I16, "VarSetPct_SF"),
            "VarSetEnaRvrt": Point(44, U16),
            "VarSetRvrtTms": Point(45, U32),
            "VarSetRvrtRem": Point(47, U32),
            "VarSet_SF": Point(57, SF),
            "VarSetPct_SF": Point(58, SF),
        },
        {I16: (28, 29, *_span(53, 56)), I32: (24, 26)},
    ),
    705: Layout(
        13 + VOLT_VAR_CURVES * _VOLT_VAR_CURVE_WORDS,
        {
            "Ena": Point(2, U16),
            "AdptCrvReq": Point(3, U16),
            "AdptCrvRslt": Point(4, U16),
            "NPt": Point(5, U16),
            "NCrv": Point(6, U16),
            "V_SF": Point(12, SF),
            "DeptRef_SF": Point(13, SF),
            "RspTms_SF": Point(14, SF),
            **_volt_var_curve(1),
            **_volt_var_curve(2),
        },
        {},
    ),
}
