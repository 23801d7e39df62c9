import numpy as np
import pytest

from kernelvar._feeder.feeder_file import parse_feeder
from kernelvar._feeder.schema import stated_load
from kernelvar._feeder.topology import network_of, sources_of, voltage_probes
from kernelvar._grid.opendss.power_flow import PowerFlow
from kernelvar._grid.voltage_bases import set_bases
from kernelvar._importers.reader import import_model
from tests.kernelvar.grid.support import AWKWARD, MODEL_NAMES, fork, model, refusal


def bases(feeder):
    return {bus.id: bus.kv for bus in network_of(feeder).buses}


def with_ending(folder, name, ending):
    """The model with other commands for its bases."""
    text = (AWKWARD / f"{name}.dss").read_text().partition("Set VoltageBases")[0]
    (folder / "a.dss").write_text(text + ending)
    return import_model(folder / "a.dss")


def test_stated_bases_stay():
    found = bases(import_model(AWKWARD / "base_240_as_277.dss").feeder)
    assert (found["home"], found["shop"]) == pytest.approx((0.24, 0.27713), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "ending", "bus", "kv", "note"),
    [
        ("base_240_as_277", "", "home", 0.24, "states no voltage base"),
        ("base_240_as_277", "set voltagebases=[34.5 12.47 .48]\ncalcv", "home", 0.24, "'home'"),
        ("base_230_as_254", "set voltagebases=[11 0.4]\ncalcv", "end", 0.23094, None),
        ("base_230_as_254", "setkvbase bus=end kvln=0.23", "board", 0.23, "'bar=6.3509'"),
        ("base_230_as_254", "setkvbase bus=end kvln=0.4", "end", 0.25403, "are replaced: 'end'"),
    ],
)
def test_which_base_a_bus_gets(tmp_path, name, ending, bus, kv, note):
    imported = with_ending(tmp_path, name, ending)
    assert bases(imported.feeder)[bus] == pytest.approx(kv, abs=1e-5)
    assert note in imported.notes[-1] if note else not imported.notes


@pytest.mark.slow
def test_a_named_base_that_transformer_and_load_contradict_is_refused(tmp_path):
    message = refusal(with_ending, tmp_path, "base_240_as_277", "setkvbase bus=home kvll=0.48")
    assert "--bus-kv home=KV" in message


def test_a_base_carries_along_lines_and_regulators_but_not_transformers():
    feeder, (note,) = set_bases(model("regulated"), {"D": 14.0})
    assert bases(feeder) == {
        bus: 14.0 if kv < 20 else kv for bus, kv in bases(model("regulated")).items()
    }
    assert "from 14.376 to 14 kV, with 5 more" in note


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fork", *MODEL_NAMES])
def test_a_new_base_changes_no_voltage_in_volts(name):
    def kilovolts(feeder):
        kw, probes = stated_load(feeder)[0], voltage_probes(network_of(feeder), sources_of(feeder))
        pu = PowerFlow(feeder).solve(-kw, -kw / 3).voltage_pu
        return pu * [probe.base_kv for probe in probes]

    feeder = parse_feeder(fork()) if name == "fork" else model(name)
    expected, changed = kilovolts(feeder), feeder
    for bus in (feeder.source.bus, feeder.sites[-1].bus):
        changed, _ = set_bases(changed, {bus: 0.96 * bases(feeder)[bus]})
        assert bases(changed)[bus] == pytest.approx(0.96 * bases(feeder)[bus])
    np.testing.assert_allclose(kilovolts(changed), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"x": 1}, "no bus 'x'"),
        ({"d": 24.9}, "from phase to neutral, 14.376"),
        ({"d": 14400}, "far from 14400 kV"),
        ({"d": np.nan}, "far from nan"),
        ({"d": 14, "a": 14.4}, "already given 14 kV"),
    ],
)
def test_a_base_that_cannot_be_right_is_refused(given, message):
    assert message in refusal(set_bases, model("regulated"), given)
