from pathlib import Path

import numpy as np
import pytest

from kernelvar._feeder.schema import stated_load
from kernelvar._feeder.topology import sources_of, voltage_probes
from kernelvar._grid.linear.cache import linear_model
from kernelvar._grid.opendss.engine import new_engine, phasors
from kernelvar._grid.opendss.power_flow import PowerFlow
from kernelvar._grid.summary import check_feeder
from kernelvar._importers.opendss import files
from kernelvar._importers.opendss.importer import build_and_compare
from kernelvar._importers.reader import import_model, read_feeder
from tests.kernelvar.grid.support import MODEL_NAMES, MODELS, edited_model, model, refusal

SOURCE = "new circuit.small basekv=11\n"
LINE = "new line.l bus1=sourcebus bus2=b r1=1 x1=1\n"
LOAD = "new load.home bus1=b kv=11 kw=100\n"


def assert_solves_like_its_script(feeder, path):
    """OpenDSS runs the script itself, at constant power, with its controls active."""
    engine = new_engine()
    for command in (
        f'redirect "{path}"',
        "batchedit pvsystem..* enabled=no",
        "batchedit load..* model=1 vminpu=0.1 vlowpu=0.01 vmaxpu=9",
        "set tolerance=1e-8 maxiterations=200 maxcontroliter=100",
        "solve",
    ):
        engine.Text.Command(command)
    kv = phasors(engine.Circuit.AllBusVolts()) / 1000
    nodes = dict(zip(engine.Circuit.AllNodeNames(), kv, strict=True))
    expected = [
        abs(np.subtract(*(nodes.get(f"{probe.bus}.{n}", 0) for n in probe.nodes))) / probe.base_kv
        for probe in voltage_probes(feeder.network, sources_of(feeder))
    ]
    kw, kvar_per_kw = stated_load(feeder)
    state = PowerFlow(feeder).solve(-kw, -kw * kvar_per_kw)
    np.testing.assert_allclose(state.voltage_pu, expected, atol=1e-5)
    # OpenDSS leaves out what is lost in an earth rod.
    assert state.loss_kw == pytest.approx(engine.Circuit.Losses()[0] / 1000, rel=5e-3)


@pytest.mark.parametrize("name", MODEL_NAMES)
def test_a_model_solves_as_it_does_in_opendss(name):
    assert_solves_like_its_script(model(name), MODELS / f"{name}.dss")
    assert np.abs(linear_model(model(name)).v_target - 1).max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    "replace",
    [
        ("vreg=122", "vreg=119 bus=a.1"),
        ("vreg=122", "vreg=122 ptphase=max"),
        ("vreg=122", "vreg=122 tapwinding=1"),
        ("delay=45", "cogen=yes revvreg=120"),
        ("type=kvar onsetting=200 offsetting=-225", "type=voltage ptratio=120 on=105 off=110"),
        ("type=kvar onsetting=200 offsetting=-225", "type=current ctratio=1 on=90 off=80"),
        ("kvar=300", "conn=delta kvar=300"),
    ],
    ids=lambda pair: pair[1],
)
def test_controls_act_as_they_do_in_opendss(tmp_path, replace):
    feeder = edited_model(tmp_path, "regulated", replace=replace).feeder
    assert_solves_like_its_script(feeder, tmp_path / "edited.dss")


@pytest.mark.slow
def test_unequal_capacitor_steps(tmp_path):
    replace = ("kvar=[150 150 300]", "cuf=[1 4 2]")
    feeder = edited_model(tmp_path, "substation", replace=replace).feeder
    assert_solves_like_its_script(feeder, tmp_path / "edited.dss")


@pytest.mark.slow
def test_the_8500_node_model(reference_data):
    imported = import_model(reference_data / "feeders/ieee8500/Master.dss")
    assert (len(imported.feeder.sites), len(imported.feeder.network.regulators)) == (1177, 12)
    assert imported.notes == ()


def test_pv_joins_the_load_on_its_conductors_or_else_stands_alone():
    sites = {site.id: site for site in model("services").sites}
    home, carport = sites["home1"], sites["carport"]
    assert (home.nominal_load_kw, home.inverter.kva, home.inverter.max_absorb_kvar) == (8, 7.6, 3)
    assert (carport.nominal_load_kw, carport.inverter.kva) == (0, 10)
    assert sites["flats"].inverter is None


def test_voltages_are_taken_as_customers_see_them():
    assert {"home1.1", "home1.2", "shop.1-2"} <= set(linear_model(model("services")).nodes)
    assert {"a.1-2", "a.2-3", "a.3-1"} <= set(linear_model(model("delta")).nodes)
    assert "p2.4" not in linear_model(model("four_wire")).nodes


@pytest.mark.slow
def test_dead_buses_are_named_and_left_out():
    imported = import_model(MODELS / "looped.dss")
    assert "dead buses, which no source reaches, are left out: 'spur', 'end'" in imported.notes
    assert "end" not in [site.id for site in imported.feeder.sites]


@pytest.mark.slow
def test_a_load_on_missing_phases_keeps_the_share_that_is_supplied(tmp_path):
    imported = edited_model(tmp_path, "regulated", add="new load.three bus1=d kv=24.9 kw=30")
    site = imported.feeder.sites[-1]
    assert (site.connection.phases, site.nominal_load_kw) == ((2,), pytest.approx(10))


@pytest.mark.slow
def test_a_50_hz_model_read_at_60_hz_names_its_dead_buses(tmp_path):
    path = tmp_path / "master.dss"
    path.write_text("new circuit.a basekv=11 frequency=50\n" + LINE + LOAD)
    assert "dead buses: 'sourcebus', 'b'" in refusal(import_model, path)
    assert "--frequency 50" in refusal(import_model, path)
    assert len(import_model(path, frequency_hz=50).feeder.sites) == 1


@pytest.mark.slow
def test_one_models_frequency_does_not_reach_the_next():
    read_feeder(MODELS / "four_wire.dss")
    assert read_feeder(MODELS / "delta.dss") == model("delta")


@pytest.mark.slow
def test_an_ungrounded_model_without_a_reference_to_ground(tmp_path):
    assert edited_model(tmp_path, "delta", replace=("xhl=", "ppm=0 xhl=")).feeder == model("delta")


@pytest.mark.slow
def test_a_reversing_regulator_is_pointed_out(tmp_path):
    feeder = edited_model(tmp_path, "regulated", replace=("delay=45", "reversible=yes")).feeder
    assert any("'ra', 'rb', 'rc' regulate towards" in n for n in check_feeder(feeder, 1)["notes"])


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_model_from_windows(tmp_path, encoding):
    (tmp_path / "Sub Folder").mkdir()
    files = {
        "Master.DSS": f'! für\n{SOURCE}Redirect "sub folder\\LINES.dss"\nRedirect C:\\A\\loads.dss',
        "Sub Folder/Lines.DSS": f"/* old\nnew line.gone\n*/\n{LINE}BusCoords ..\\XY.csv",
        "Loads.dss": LOAD,
        "xy.csv": "B, 3, 4",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text, encoding, newline="\r\n")
    feeder = read_feeder(tmp_path / "Master.DSS")
    assert [line.id for line in feeder.network.lines] == ["l"]
    assert (feeder.sites[0].id, feeder.coordinates) == ("home", {"b": (3, 4)})


def test_a_script_writes_nothing_and_runs_nothing(tmp_path, monkeypatch):
    (tmp_path / "model").mkdir()
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    path = tmp_path / "model" / "master.dss"
    path.write_text(
        f"{SOURCE}{LINE}{LOAD}new energymeter.m line.l\nnew monitor.m line.l\n"
        f"new generator.g bus1=b kv=11 kw=1 debugtrace=yes\nset editor=touch tracecontrol=yes\n"
        f"set demandinterval=true\nsolve\ndoscmd touch {tmp_path}/ran\nshow voltages\nexpo volt\n"
        f"plot profile\nsave circuit\ndump\nfileedit x\ncd {tmp_path}\nset datapath={tmp_path}"
    )
    assert "shell commands (DOScmd) were not run" in import_model(path).notes
    assert sorted(p.name for p in tmp_path.rglob("*")) == ["here", "master.dss", "model"]
    assert Path.cwd() == tmp_path / "here"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("redirect absent.dss", "line 4: cannot find the file 'absent.dss'"),
        ("redirect master.dss", "redirects to itself"),
        ("frobnicate", "line 4: unknown command 'frobnicate'"),
        ("new lode.x", "unknown kind of element in 'lode.x'"),
        ("edit line.l linecode=absent", '"absent" not found'),
        ("edit load.home colour=red", "load has no property 'colour'"),
        ("edit load.home phases=4", "phases must be a whole number from 1 to 3"),
        ("new transformer.t windings=1", "windings must be a whole number from 2"),
        ("edit load.home bus1=b.-1", "negative node number"),
        ("edit line.l rmatrix=(file=r.csv)", "cannot find the file 'r.csv'"),
        ("new upfc.u", "upfc elements are not supported"),
        ("edit vsource.source basekv=-1", "basekv must be above zero"),
        ("disable load.home", "no load or PV system"),
        ("clear", "defines no circuit"),
    ],
)
def test_a_faulty_script_is_refused_with_its_cause(tmp_path, line, message):
    (tmp_path / "master.dss").write_text(SOURCE + LINE + LOAD + line)
    assert message in refusal(import_model, tmp_path / "master.dss")


def test_what_cannot_be_carried_over_is_refused_and_not_misread(tmp_path):
    replace = ("angle=30", "sequence=negative")
    assert "differs from the model's" in refusal(
        edited_model, tmp_path, "regulated", replace=replace
    )


def test_the_size_of_a_script_is_limited(monkeypatch):
    monkeypatch.setattr(files, "MAX_SCRIPT_BYTES", 100)
    assert "too large" in refusal(build_and_compare, MODELS / "delta.dss", None, False)
