import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kernelvar._feeder.feeder_file import amend_feeder, parse_feeder
from kernelvar._feeder.one_line_diagram import one_line
from kernelvar._grid.flow_meters import flow_shares, line_ids
from kernelvar._grid.linear.cache import linear_model
from kernelvar._grid.linear.tangent import linearise, operating_point
from kernelvar._grid.opendss.power_flow import PowerFlow
from kernelvar._grid.summary import check_feeder
from kernelvar._importers.reader import read_feeder
from tests.kernelvar.grid.support import MODEL_NAMES, fork, line, model, refusal


def test_sensitivities_sum_the_lines_that_paths_share():
    linear = linear_model(parse_feeder(fork()))
    assert linear.nodes == ("s", "a", "b", "c")
    np.testing.assert_allclose(linear.r, [[0, 0], [0.01, 0.01], [0.04, 0.01], [0.01, 0.06]])
    np.testing.assert_allclose(linear.x, [[0, 0], [0.02, 0.02], [0.06, 0.02], [0.02, 0.08]])
    np.testing.assert_allclose(linear.loss_qq, [[0.04, 0.01], [0.01, 0.06]])


@st.composite
def trees(draw):
    """Lines in any order and direction, some of them switches, and sites that share buses."""
    count = draw(st.integers(1, 12))
    lines = []
    for bus in range(1, count + 1):
        ends = draw(st.permutations([str(bus), str(draw(st.integers(0, bus - 1)))]))
        lines.append(line(*ends, *draw(st.sampled_from([(0, 0), (1, 2), (2, 0.5), (0.3, 0)]))))
    buses = draw(st.lists(st.integers(0, count), min_size=1, max_size=8))
    sites = [{"id": f"site{n}", "bus": str(bus)} for n, bus in enumerate(buses)]
    return parse_feeder(fork(source={"bus": "0"}, lines=draw(st.permutations(lines)), sites=sites))


@pytest.mark.slow
@given(trees(), st.integers(0, 99))
def test_the_radial_model_agrees_with_ac_power_flow(feeder, seed):
    p_kw, q_kvar = np.random.default_rng(seed).uniform(-5, 5, (2, len(feeder.sites)))
    linear, state = linear_model(feeder), PowerFlow(feeder).solve(p_kw, q_kvar)
    p, q = p_kw / feeder.base_kva, q_kvar / feeder.base_kva
    voltage = linear.voltages_pu(p, q)
    swing = np.abs(linear.r @ p).max() + np.abs(linear.x @ q).max()
    np.testing.assert_allclose(state.voltage_pu, voltage, rtol=0, atol=0.01 * swing + 1e-6)
    np.testing.assert_allclose(state.site_voltage_pu, linear.site_nodes @ state.voltage_pu)
    loss_kw = (p @ linear.loss_qq @ p + q @ linear.loss_qq @ q) * feeder.base_kva
    assert state.loss_kw == pytest.approx(loss_kw, rel=0.02, abs=1e-6)


@pytest.mark.parametrize("name", MODEL_NAMES)
def test_an_imported_model_is_the_tangent_of_ac_power_flow(name):
    feeder = model(name)
    linear, (circuit, volts) = linearise(feeder, taps_held=True), operating_point(feeder)
    count, base = len(feeder.sites), feeder.base_kva
    q0 = circuit.q_kvar[:count] / base
    zero = np.zeros(count)
    np.testing.assert_allclose(linear.voltages_pu(zero, q0), circuit.voltages_pu(volts), atol=1e-9)

    def solve(p, q):
        circuit.inject(p * base, q * base)
        return circuit.voltages_pu(circuit.solve(controls=False)), circuit.loss_kw() / base

    for column, step in enumerate(0.003 * np.eye(count)):
        by_p = (solve(step, q0)[0] - solve(-step, q0)[0]) / 0.006
        (v_up, loss_up), (v_down, loss_down) = solve(zero, q0 + step), solve(zero, q0 - step)
        scale = np.abs(linear.r[:, column]).max() + np.abs(linear.x[:, column]).max()
        np.testing.assert_allclose(linear.r[:, column], by_p, atol=0.005 * scale)
        np.testing.assert_allclose(linear.x[:, column], (v_up - v_down) / 0.006, atol=0.005 * scale)
        slope = 2 * (linear.loss_qq @ q0 + linear.loss_q)[column]
        assert slope == pytest.approx((loss_up - loss_down) / 0.006, rel=0.01, abs=2e-5)
    assert np.linalg.eigvalsh(linear.loss_qq).min() > -1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "sites"),
    [
        ("ieee13/IEEE13Nodeckt.dss", 15),
        ("ieee123/IEEE123Master.dss", 91),
        ("european_lv/Master.dss", 55),
    ],
)
def test_the_error_on_the_ieee_feeders(reference_data, path, sites):
    report = check_feeder(read_feeder(reference_data / "feeders" / path))
    assert report["sites"] == sites
    assert report["voltage_error_pu"]["median"] <= 0.002
    assert report["voltage_error_pu"]["unsolved_points"] == 0


def test_only_vars_beyond_a_var_controlled_capacitors_line_are_priced():
    feeder = model("regulated")
    linear = linear_model(feeder)
    half_step = 150 / feeder.base_kva
    deviation_pu = np.abs(linear.switching[0]) * half_step / np.sqrt(len(linear.nodes))
    assert deviation_pu == pytest.approx([0, 0, 0, 0.004, 0], abs=1e-4)
    assert not linear_model(model("delta")).switching.size


def test_the_error_grows_with_the_square_of_the_load():
    def error(kw):
        sites = [{"id": "farm", "bus": "b", "nominal_load_kw": kw}]
        return check_feeder(parse_feeder(fork(sites=sites)), 20)["voltage_error_pu"]["median"]

    assert error(200) / error(100) == pytest.approx(4, rel=0.1)


def test_a_changed_grid_gets_a_new_model_and_a_changed_name_does_not():
    feeder = parse_feeder(fork())
    assert linear_model(amend_feeder(feeder, name="other")) is linear_model(feeder)
    assert linear_model(amend_feeder(feeder, base_kva=2000)).r[1, 0] == pytest.approx(0.02)


def test_flow_is_positive_away_from_the_source():
    feeder = parse_feeder(fork(lines=[line("a", "s"), line("b", "a"), line("a", "c")]))
    assert flow_shares(feeder, ["a-s", "b-a", "a-c"]).tolist() == [[1, 1], [1, 0], [0, 1]]
    assert "has no line 'z'" in refusal(flow_shares, feeder, ["z"])


def test_flow_divides_round_a_loop():
    feeder = model("looped")
    share = dict(zip(line_ids(feeder), flow_shares(feeder, line_ids(feeder)), strict=True))
    assert share["tail"].tolist() == [0, 0, 0, 1]
    np.testing.assert_allclose(share["in"] + share["de"], 1, atol=0.02)
    np.testing.assert_allclose(share["ab"] + share["ac"], share["in"], atol=0.02)
    assert 0.5 < share["ab"][0] < 0.9


def test_every_node_of_the_model_has_a_bus_to_be_drawn_at():
    drawing, nodes = one_line(model("services")), linear_model(model("services")).nodes
    assert drawing.node_buses == tuple(node.partition(".")[0] for node in nodes)
    assert set(drawing.node_buses) == set(drawing.buses)
