"""A feeder whose supply and impedances differ from its file's, and its voltage meters."""

import numpy as np
import pytest

from kernelvar._errors import PowerFlowError
from kernelvar._feeder.feeder_file import amend_feeder, dump_feeder, parse_feeder
from kernelvar._feeder.schema import stated_load
from kernelvar._grid.flow_meters import line_ids
from kernelvar._grid.impedances import scaled_impedances
from kernelvar._grid.linear import cache as linear
from kernelvar._grid.linear.cache import linear_model
from kernelvar._grid.opendss.power_flow import PowerFlow
from tests.kernelvar.grid.support import MODEL_NAMES, decode_feeder, fork, line, model, refusal


def feeder_named(name):
    return parse_feeder(fork()) if name == "fork" else model(name)


@pytest.mark.parametrize("name", ["fork", *MODEL_NAMES])
def test_a_supply_acts_like_the_same_voltage_in_the_file_for_one_solve(name):
    feeder = feeder_named(name)
    kw, flow = -stated_load(feeder)[0] / 2, PowerFlow(feeder, controls=False)
    before = flow.solve(kw, kw / 3).voltage_pu

    def raised(source):
        return source.model_copy(update={"voltage_pu": 1.03 * source.voltage_pu})

    changes = {"source": raised(feeder.source)}
    if network := feeder.network:
        others = tuple(map(raised, network.other_sources))
        changes["network"] = network.model_copy(update={"other_sources": others})
    expected = PowerFlow(amend_feeder(feeder, **changes), controls=False).solve(kw, kw / 3)
    state = flow.solve(kw, kw / 3, supply_pu=1.03 * feeder.source.voltage_pu)
    assert state.voltage_pu == pytest.approx(expected.voltage_pu, abs=1e-6)
    assert flow.solve(kw, kw / 3).voltage_pu == pytest.approx(before, abs=1e-6)


@pytest.mark.parametrize("supply", [0.0, 240.0, np.nan])
def test_a_supply_that_is_not_in_per_unit_is_an_error(supply):
    with pytest.raises(PowerFlowError, match="supply"):
        PowerFlow(parse_feeder(fork())).solve([0, 0], [0, 0], supply_pu=supply)


@pytest.mark.parametrize(("name", "buses"), [("fork", ["c", "s"]), ("regulated", ["d", "b"])])
def test_a_voltage_meter_reads_the_mean_of_its_bus(name, buses):
    assert linear_model(feeder_named(name)).meter_nodes.shape[0] == 0
    feeder = amend_feeder(feeder_named(name), voltage_meters=buses)
    grid, kw = linear_model(feeder), -stated_load(feeder)[0]
    state = PowerFlow(feeder).solve(kw, kw / 3)
    node_buses = np.array([node.partition(".")[0] for node in grid.nodes])
    expected = [state.voltage_pu[node_buses == bus].mean() for bus in buses]
    assert state.meter_voltage_pu == pytest.approx(expected)
    assert grid.meter_nodes @ state.voltage_pu == pytest.approx(expected)


def test_a_voltage_meter_needs_a_phase():
    network = model("regulated").network
    earthing = network.lines[-1].model_copy(update={"id": "rod", "to_bus": "rod"})
    rod = network.buses[-1].model_copy(update={"id": "rod", "phases": ()})
    changes = {"lines": (*network.lines, earthing), "buses": (*network.buses, rod)}
    feeder = amend_feeder(model("regulated"), network=network.model_copy(update=changes))
    assert "'rod' has no phase" in refusal(amend_feeder, feeder, voltage_meters=["rod"])


def test_factors_scale_the_lines_that_they_name():
    scaled = scaled_impedances(parse_feeder(fork()), {"s-a": 2, "a-c": 0.5}, {"a-b": 3})
    lines = [line("s", "a", 2, 2), line("a", "b", 3, 12), line("a", "c", 2.5, 6)]
    assert scaled == parse_feeder(fork(lines=lines))


def test_twice_the_impedance_at_half_the_load_drops_as_much():
    feeder = model("four_wire")
    stiff = feeder.source.model_copy(update={"z1_ohm": (0, 0), "z0_ohm": (0, 0)})
    feeder = amend_feeder(feeder, source=stiff)
    twice, kw = (
        dict.fromkeys([*line_ids(feeder), *(b.id for b in feeder.network.lines)], 2),
        -stated_load(feeder)[0],
    )
    scaled = scaled_impedances(feeder, twice, twice)
    assert decode_feeder(dump_feeder(scaled).encode()) == scaled
    expected = PowerFlow(feeder).solve(kw, kw / 3).voltage_pu
    assert np.ptp(expected) > 0.01
    assert PowerFlow(scaled).solve(kw / 2, kw / 6).voltage_pu == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("factors", "message"),
    [({"z": 1}, "no line 'z'"), ({"s-a": 0}, "positive"), ({"s-a": np.nan}, "positive")],
)
def test_a_bad_factor_is_refused(factors, message):
    assert message in refusal(scaled_impedances, parse_feeder(fork()), {}, factors)


def test_calibrated_models_do_not_pile_up_or_push_out_the_files():
    feeder = parse_feeder(fork(name="calibrated", base_kv=10.5))
    own = linear_model(feeder)
    for factor in np.linspace(1.1, 1.2, 10):
        fitted = linear_model(scaled_impedances(feeder, {"s-a": factor}, {}))
        assert fitted.r[1, 0] == pytest.approx(factor * own.r[1, 0])
        assert linear_model(feeder) is own
    assert sum(name == "calibrated" for name, _ in linear._cache.values()) <= 3
