"""A site of several loads, in every model of the grid, against OpenDSS's solution of the source."""

from types import SimpleNamespace

import numpy as np
import pytest

from kernelvar._feeder.feeder_file import amend_feeder
from kernelvar._feeder.schema import stated_load
from kernelvar._feeder.site_table.editing import apply_site_table
from kernelvar._grid.batch.flow import BatchFlow
from kernelvar._grid.calibration.sensitivity import Sensitivity
from kernelvar._grid.flow_meters import flow_shares
from kernelvar._grid.linear.cache import linear_model
from kernelvar._grid.opendss.engine import lend_engine
from kernelvar._grid.opendss.power_flow import PowerFlow
from tests.kernelvar.grid.home_models import THREE_PHASE, home_model, load, pv
from tests.kernelvar.grid.support import refusal

pytestmark = pytest.mark.slow

UNEQUAL = [load("home_a", "1", 6, 0.9), load("home_b", "2", 2, 1)]
CASES = {
    "unequal legs": [*UNEQUAL, pv("roof", "1.2")],
    "a 240 V load": [*UNEQUAL, load("dryer", "1.2", 3, 0.8), pv("roof", "1.2")],
    "a 120 V inverter": [*UNEQUAL, pv("roof", "2")],
    "no inverter": UNEQUAL,
    "three phases": [THREE_PHASE],
}


class Owner:
    """Holds an engine."""


@pytest.fixture(scope="module", params=CASES)
def case(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("home")
    path, imported = home_model(folder, *CASES[request.param])
    feeder = imported.feeder
    if request.param == "three phases":
        (folder / "sites.csv").write_text("site,meter_id\nshop_a,M\nshop_b,M\nshop_c,M")
        feeder, _ = apply_site_table(feeder, folder / "sites.csv")
    assert len(feeder.sites) == 1
    return SimpleNamespace(path=path, feeder=feeder)


def source_solution(case, share, pv_kw, kvar):
    """Node voltages and kW of losses, with a constant-power injection in the PV system's place."""
    engine = lend_engine(owner := Owner())
    for line in case.path.read_text().splitlines()[2:]:
        if "PVSystem" in line:
            line = line.replace("PVSystem", "Load").partition(" kva=")[0]
            line += f" kw={-pv_kw} kvar={-kvar} status=fixed"
        engine.Text.Command(line)
    engine.Text.Command(f"solve loadmult={share} tolerance=1e-10 maxiterations=100")
    nodes = dict(zip(engine.Circuit.AllNodeNames(), engine.Circuit.AllBusVMag(), strict=True))
    kv = {bus.id: bus.kv for bus in case.feeder.network.buses}
    names = linear_model(case.feeder).nodes
    loss_kw = engine.Circuit.Losses()[0] / 1000
    del owner
    return np.array([nodes[n] / kv[n.partition(".")[0]] / 1000 for n in names]), loss_kw


def injections(feeder, share, pv_kw, kvar):
    kw, kvar_per_kw = stated_load(feeder)
    return pv_kw - share * kw, kvar - share * kw * kvar_per_kw, share * kw


@pytest.mark.parametrize("point", [(1, 0, 0), (1, 0, 3), (1, 7, -2), (0.2, 7, -2), (0, 5, 3)])
def test_ac_power_flow_is_the_sources_own(case, point):
    feeder, share = case.feeder, point[0]
    pv_kw, kvar = point[1:] if feeder.inverters else (0, 0)
    voltage_pu, loss_kw = source_solution(case, share, pv_kw, kvar)
    p, q, load_kw = injections(feeder, share, pv_kw, kvar)
    # The net injection is all that is needed, unless PV hides some of the load.
    for known in (load_kw, None)[: 1 if share and pv_kw else 2]:
        state = PowerFlow(feeder).solve(p, q, load_kw=known)
        assert state.voltage_pu == pytest.approx(voltage_pu, abs=2e-6)
        assert state.loss_kw == pytest.approx(loss_kw, abs=1e-4)
        base, rows = feeder.base_kva, np.ones((3, 1))
        load_pu = None if known is None else rows * known / base
        flows = BatchFlow(feeder).solve(rows * p / base, rows * q / base, load_pu=load_pu)
        assert flows.voltage_pu[2] == pytest.approx(voltage_pu, abs=2e-6)
        assert flows.loss_pu[2] * base == pytest.approx(loss_kw, abs=1e-4)
    assert flow_shares(feeder, feeder.flow_meters).tolist() == [[1]]


def test_the_linear_model_and_calibration_have_the_sources_slopes(case):
    """A site's p is its PV if it has an inverter, and else its load."""
    feeder = amend_feeder(case.feeder, voltage_meters=["pole"])
    point = (0, 0.1, 0.05) if feeder.inverters else (0.01, 0, 0)
    change = source_solution(case, *point)[0] - source_solution(case, 0, 0, 0)[0]
    p, q, _ = (each / feeder.base_kva for each in injections(feeder, *point))
    model = linear_model(feeder)
    assert model.r @ p + model.x @ q == pytest.approx(change, abs=0.06 * np.abs(change).max())
    # A neighbour on one phase sees the unbalance that the site's own mean hides.
    (site,) = feeder.sites
    sensor = {"id": "sensor", "bus": site.bus, "nominal_load_kw": 0}
    terms = Sensitivity(amend_feeder(feeder, sites=[site, sensor]), np.arange(2), np.ones(2))
    slopes, _ = terms.responses(np.ones(2 * len(terms.sections)))
    assert slopes @ np.r_[p, 0, q, 0] == pytest.approx(terms.sensor_nodes @ change, rel=0.06)


def test_a_load_must_be_on_the_phases_of_its_bus(case):
    site = case.feeder.sites[0].model_dump()
    site["loads"][0]["connection"] = {"phases": [7]}
    assert "connected to phases [7]" in refusal(amend_feeder, case.feeder, sites=[site])
