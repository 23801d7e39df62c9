"""pandapower networks."""

import json
from importlib import import_module

import numpy as np
import pytest

from kernelvar._grid.linear.cache import linear_model
from kernelvar._importers.reader import import_model, read_feeder
from tests.kernelvar.grid.support import at_full_load, refusal

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def loaded():
    """pandapower, which takes seconds to import."""
    import_module("pandapower.networks")
    return import_module("pandapower")


def imported_net(net, folder):
    pandapower = loaded()
    pandapower.to_json(net, str(folder / "net.json"))
    return import_model(folder / "net.json")


def substation():
    pandapower = loaded()
    net = pandapower.create_empty_network()
    hv, mv, lv, end, far = (pandapower.create_bus(net, kv) for kv in (110, 20, 10, 20, 20))
    pandapower.create_ext_grid(net, hv, vm_pu=1.02)
    pandapower.create_transformer3w(net, hv, mv, lv, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    pandapower.create_line(net, mv, end, 3, "NA2XS2Y 1x95 RM/25 12/20 kV", parallel=2)
    pandapower.create_switch(net, end, far, "b")
    pandapower.create_shunt(net, end, q_mvar=-0.5)
    pandapower.create_load(net, far, 4, 1, scaling=0.5)
    pandapower.create_load(net, lv, 6, 2)
    pandapower.create_load(net, lv, 9, 2, in_service=False)
    return net


@pytest.mark.parametrize("name", ["case33bw", "create_cigre_network_mv", "substation"])
@pytest.mark.slow
def test_a_network_solves_as_it_does_in_pandapower(tmp_path, name):
    pandapower = loaded()
    net = substation() if name == "substation" else getattr(pandapower.networks, name)()
    feeder = imported_net(net, tmp_path).feeder
    pandapower.runpp(net, numba=False)
    # The two programs put a transformer's magnetising current in slightly different places.
    tolerance = 5e-4 if len(net.trafo3w) else 1e-6
    np.testing.assert_allclose(at_full_load(feeder).voltage_pu, net.res_bus.vm_pu, atol=tolerance)
    assert len(linear_model(feeder).nodes) == len(net.bus)


@pytest.mark.slow
def test_pv_becomes_an_inverter_and_wind_is_held(tmp_path):
    pandapower = loaded()
    net = substation()
    pandapower.create_sgen(net, 4, 1.0, sn_mva=1.2, type="PV")
    pandapower.create_sgen(net, 3, 0.3, type="WP")
    feeder = imported_net(net, tmp_path).feeder
    assert {site: inverter.kva for site, inverter in feeder.inverters.items()} == {"load0": 1200}
    assert [unit.kw for unit in feeder.network.generators] == [300]


@pytest.mark.slow
def test_a_generator_that_holds_its_voltage_is_refused(tmp_path):
    pandapower = loaded()
    net = substation()
    pandapower.create_gen(net, 3, 1.0)
    assert "generators hold the voltage at buses '3'" in refusal(imported_net, net, tmp_path)


def test_a_damaged_pandapower_file(tmp_path):
    (tmp_path / "net.json").write_text('{"_class": "pandapowerNet", "_object": {"bus": 3}}')
    assert "no readable bus table" in refusal(read_feeder, tmp_path / "net.json")


@pytest.mark.slow
def test_pandapower_results(tmp_path):
    pandapower = loaded()
    net = pandapower.networks.simple_four_bus_system()  # with PV
    pandapower.reset_results(net)
    pandapower.create_load(net, 3, p_mw=0, q_mvar=0.02)
    assert "the file holds no AC results" in imported_net(net, tmp_path).notes[-1]
    pandapower.runpp(net, numba=False)
    assert "purely reactive" in " ".join(notes := imported_net(net, tmp_path).notes)
    assert not any("model's" in note for note in notes)
    net.line.loc[1, "length_km"] /= 2
    message = refusal(imported_net, net, tmp_path)
    assert "the likely cause is line 'line2'" in message
    assert "run pandapower.runpp" in message
    assert "differs" in import_model(tmp_path / "net.json", accept_difference=True).notes[-1]
    net.load.loc[0, "p_mw"] *= 2
    assert "not for the loads and sources that it states" in imported_net(net, tmp_path).notes[-1]


def test_tables_are_read_without_pandapower(tmp_path):
    line = {"from_bus": 0, "to_bus": 1, "length_km": 2, "r_ohm_per_km": 0.5, "x_ohm_per_km": 0.25}
    tables = {
        "bus": [{"vn_kv": 10}] * 2,
        "ext_grid": [{"bus": 0}],
        "line": [line],
        "load": [{"bus": 1, "p_mw": 0.4, "q_mvar": 0.3}],
    }
    frames = {
        name: {
            "_class": "DataFrame",
            "_object": {
                "columns": list(rows[0]),
                "index": list(range(len(rows))),
                "data": [list(row.values()) for row in rows],
            },
        }
        for name, rows in tables.items()
    }
    (tmp_path / "net.json").write_text(json.dumps({"_class": "pandapowerNet", "_object": frames}))
    feeder = read_feeder(tmp_path / "net.json")
    (branch,), (site,) = feeder.network.lines, feeder.sites
    assert (branch.r_ohm, branch.x_ohm) == (((1.0,),), ((0.5,),))
    assert (site.nominal_load_kw, site.power_factor) == (400, 0.8)
