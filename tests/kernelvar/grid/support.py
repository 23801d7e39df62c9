from functools import cache
from pathlib import Path

import pytest

from kernelvar._errors import FeederError
from kernelvar._feeder import decode_document, parse_feeder, stated_load
from kernelvar._grid import PowerFlow
from kernelvar._importers.reader import import_model

MODELS = Path(__file__).parent / "models"
AWKWARD = Path(__file__).parent / "awkward"
MODEL_NAMES = sorted(path.stem for path in MODELS.glob("*.dss"))


@cache
def model(name):
    return import_model(MODELS / f"{name}.dss").feeder


def edited_model(folder, name, *, add="", replace=("", "")):
    """Import one of the models after a change to its script."""
    text = (MODELS / f"{name}.dss").read_text()
    assert replace[0] in text
    path = folder / "edited.dss"
    path.write_text(f"{text.replace(*replace)}\n{add}\n")
    return import_model(path)


def line(start, end, r_ohm=1.0, x_ohm=2.0):
    return {"id": f"{start}-{end}", "from": start, "to": end, "r_ohm": r_ohm, "x_ohm": x_ohm}


def fork(**changes):
    """A hand-written feeder, s - a - (b, c), whose base impedance is 100 ohms."""
    return {
        "name": "fork",
        "base_kv": 10,
        "base_kva": 1000,
        "source": {"bus": "s"},
        "lines": [line("s", "a"), line("a", "b", 3, 4), line("a", "c", 5, 6)],
        "sites": [
            {"id": "farm", "bus": "b", "inverter": {"kva": 110}, "nominal_load_kw": 100},
            {"id": "shop", "bus": "c", "nominal_load_kw": 50},
        ],
    } | changes


def at_full_load(feeder):
    kw, kvar_per_kw = stated_load(feeder)
    return PowerFlow(feeder).solve(-kw, -kw * kvar_per_kw)


def decode_feeder(data):
    return parse_feeder(decode_document(data, "the feeder"))


def refusal(action, *arguments, **options):
    """The message with which a feeder is refused."""
    with pytest.raises(FeederError) as caught:
        action(*arguments, **options)
    return str(caught.value)
