"""SunSpec devices laid out from pysunspec2's model definitions, not from the agent's offsets."""

import json
import struct
from functools import cache
from importlib.resources import files

from tests.inverter_agent.modbus_server import Registers

_FORMATS = {"int16": ">h", "sunssf": ">h", "int32": ">i", "uint32": ">I", "float32": ">f"}
_BLANKS = {"int16": [0x8000], "sunssf": [0x8000], "int32": [0x8000, 0], "float32": [0x7FC0, 0]}


@cache
def definition(model_id):
    """name -> the point's definition, with its offset."""
    text = (files("sunspec2") / f"models/json/model_{model_id}.json").read_text()
    group = json.loads(text)["group"]
    fixed = [(f"{g['name']}.", g) for g in group.get("groups", []) if "count" not in g]
    points, offset = {}, 0
    for prefix, each in [("", group), *fixed]:
        for point in each["points"]:
            points[prefix + point["name"]] = point | {"offset": offset}
            offset += point["size"]
    return points


class Device(Registers):
    """Points that are not given are not implemented, and refuse writes. Values are raw."""

    def __init__(self, *models, base=40000, end=(0xFFFF, 0)):
        super().__init__()
        self._starts = {}
        self.implemented = set()
        self.before = self.refuse_unimplemented
        self._put(base, [0x5375, 0x6E53])
        address = base + 2
        for model_id, values in models:
            points = definition(model_id)
            self._starts[model_id] = address
            for point in points.values():
                blank = [0 if point["type"] == "string" else 0xFFFF] * point["size"]
                self._put(address + point["offset"], _BLANKS.get(point["type"], blank))
            size = sum(point["size"] for point in points.values())
            self._put(address, [model_id, size - 2])
            self.set(model_id, **values)
            address += size
        self._put(address, end)

    def address(self, model_id, name):
        return self._starts[model_id] + definition(model_id)[name]["offset"]

    def set(self, model_id, **values):
        for name, value in values.items():
            point = definition(model_id)[name]
            if point["type"] == "string":
                data = value.encode().ljust(2 * point["size"], b"\0")
            else:
                data = struct.pack(_FORMATS.get(point["type"], ">H"), value)
            self._put(self.address(model_id, name), struct.unpack(f">{len(data) // 2}H", data))
            self.implemented.add(self.address(model_id, name))

    def get(self, model_id, name):
        point, start = definition(model_id)[name], self.address(model_id, name)
        words = [self.tables["holding"][start + at] for at in range(point["size"])]
        data = struct.pack(f">{len(words)}H", *words)
        return struct.unpack(_FORMATS.get(point["type"], ">H"), data)[0]

    def written_points(self):
        return [self.point_starts()[address] for address, *_ in self.writes()]

    def point_starts(self):
        return {self.address(id_, name): name for id_ in self._starts for name in definition(id_)}

    def refuse_unimplemented(self, request):
        return 2 if request.words and request.address not in self.implemented else None

    def _put(self, address, words):
        self.tables["holding"].update(enumerate(words, address))


def _maker(model_id, **usual):
    """A value of None leaves a usual point out."""
    return lambda **changes: (
        model_id,
        {name: value for name, value in (usual | changes).items() if value is not None},
    )


common = _maker(1, Mn="Maker", Md="Model", Vr="1.0", SN="42")
model_103 = _maker(103, W=6000, W_SF=0, VAr=0, VAr_SF=0, PhVphA=2300, V_SF=-1, St=4)
model_120 = _maker(120, WRtg=8000, WRtg_SF=0, VARtg=10000, VARtg_SF=0)
model_121 = _maker(121, VRef=230, VRef_SF=0, VArMaxQ1=5000, VArMaxQ4=-4000, VArMax_SF=0)
model_123 = _maker(123, VArWMaxPct=0, VArPct_SF=-2, VArPct_RvrtTms=0, VArPct_Mod=0, VArPct_Ena=0)
model_203 = _maker(203, W=-4500, W_SF=0, VAR=300, VAR_SF=0, PhV=2300, V_SF=-1)
model_701 = _maker(701, W=600, W_SF=1, Var=0, Var_SF=0, LNV=2300, V_SF=-1, St=1, InvSt=3)
model_702 = _maker(
    702,
    **{"WMaxRtg": 8000, "VAMaxRtg": 10000, "VarMaxInjRtg": 5000, "VarMaxAbsRtg": 4000},
    **{"VNomRtg": 230, "W_SF": 0, "VA_SF": 0, "Var_SF": 0, "V_SF": 0},
)
model_704 = _maker(
    704,
    **{"VarSetEna": 0, "VarSetMod": 0, "VarSet": 0, "VarSet_SF": 0, "VarSetPct": 0},
    **{"VarSetPct_SF": -1, "VarSetRvrtTms": 0, "VarSetEnaRvrt": 1, "VarSetRvrt": 500},
)


def older_inverter(*more, base=40000, end=(0xFFFF, 0), **control):
    """10 kVA and 8 kW, giving 6 kW; it may inject 5 kvar and absorb 4."""
    models = common(), model_103(), model_120(), model_121(), model_123(**control)
    return Device(*models, *more, base=base, end=end)


def newer_inverter(**control):
    """The same inverter, in the 700 series."""
    return Device(common(), model_701(), model_702(), model_704(**control))


def dump(reference_data, name):
    holding = json.loads((reference_data / "sunspec" / f"{name}.json").read_text())["holding"]
    return Registers(holding={int(address): word for address, word in holding.items()})
