"""Model 705 on the test server, laid out from pysunspec2's definition, and able to misbehave."""

import json
from importlib.resources import files

from tests.inverter_agent import sunspec_devices as sunspec

_HEADER = json.loads((files("sunspec2") / "models/json/model_705.json").read_text())["group"]
_CURVE = _HEADER["groups"][0]
EARLIER = {"ActPt": 4, "DeptRef": 1, "Pri": 1, "VRef": 10100, "VRefAutoEna": 1, "VRefAutoTms": 300}
EARLIER |= {"RspTms": 60, "V1": 9200, "V2": 9700, "V3": 10300, "V4": 10700}
EARLIER |= {"Var1": 3000, "Var2": 0, "Var3": 0, "Var4": -3000}


class VoltVar:
    """The model at `start` of a device's registers. `adopts` answers each request."""

    def __init__(self, device, start, curves, pairs):
        self.device, self._words, self._places, self._curves = (
            device,
            device.tables["holding"],
            {},
            {},
        )
        points = [("", point["name"], point) for point in _HEADER["points"]]
        for number in range(1, curves + 1):
            points += [(number, point["name"], point) for point in _CURVE["points"]]
            for pair in range(1, pairs + 1):
                points += [(number, f"{x['name']}{pair}", x) for x in _CURVE["groups"][0]["points"]]
        self.end = start
        for number, name, point in points:
            self._places[f"{number}{name}"] = (self.end, point)
            self._curves.setdefault(number, []).append(name)
            self.end += point["size"]
        self.adopts = self.adopt
        device.after = self._after

    def address(self, name):
        """Names in curve 2 are such as 2ActPt and 2V1."""
        return self._places[name][0]

    def __getitem__(self, name):
        address, point = self._places[name]
        word = self._words[address + point["size"] - 1]
        return word - 0x10000 * (point["type"] in ("int16", "sunssf") and word >= 0x8000)

    def set(self, curve="", **raws):
        for name, raw in raws.items():
            address, point = self._places[f"{curve}{name}"]
            words = [0xFFFF * (raw == 0xFFFF)] * (point["size"] - 1) + [raw & 0xFFFF]
            self._words.update(enumerate(words, address))

    def adopt(self, number):
        self.set(1, **{x: self[f"{number}{x}"] for x in self._curves[1] if x != "ReadOnly"})
        self.set(AdptCrvRslt=1)

    def settings(self):
        """Every register of the device, but for those that tell of the last adoption."""
        passing = (self.address("AdptCrvReq"), self.address("AdptCrvRslt"))
        return {at: word for at, word in self._words.items() if at not in passing}

    def _after(self, request):
        if request.words and request.address == self.address("AdptCrvReq") and request.words[0]:
            self.adopts(request.words[0])


def inverter(*more, curves=3, pairs=4, serial="42", ratings=None, **header):
    """10 kVA and 8 kW, injecting up to 5 kvar and absorbing 4, with a curve switched on."""
    models = sunspec.common(SN=serial), sunspec.model_701(), sunspec.model_702(**ratings or {})
    device = sunspec.Device(*models, *(more or [sunspec.model_704()]), end=())
    start = max(device.tables["holding"]) + 1
    model = VoltVar(device, start, curves, pairs)
    device.tables["holding"].update(dict.fromkeys(range(start, model.end + 2), 0))
    device.tables["holding"][model.end] = 0xFFFF
    device.implemented.update(range(start, model.end))
    usual = {"Ena": 1, "V_SF": -2, "DeptRef_SF": -2, "RspTms_SF": -1}
    model.set(ID=705, L=model.end - start - 2, NCrv=curves, NPt=pairs, **usual | header)
    earlier = {
        name: raw
        for name, raw in EARLIER.items()
        if not name[-1].isdigit() or int(name[-1]) <= pairs
    }
    for number in range(1, curves + 1):
        model.set(number, **earlier | {"ActPt": min(pairs, 4), "ReadOnly": int(number == 1)})
    model.set(curves, VRefAutoTms=1000)  # which must not stay in the live curve
    return model
