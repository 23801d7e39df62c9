"""Models that state their loads, bases and settings in unusual ways."""

import pytest

from kernelvar._grid.summary import check_feeder
from kernelvar._importers.reader import import_model
from tests.kernelvar.grid.support import AWKWARD, edited_model, model, refusal

pytestmark = pytest.mark.slow

SHAPE = "new loadshape.s npts=2 mult=[20 70] useactual=yes\n"


@pytest.mark.parametrize(
    ("name", "lowest", "highest", "loss_kw", "notes"),
    [
        ("base_240_as_277", 0.9997, 1.0139, None, []),
        ("base_230_as_254", 0.9998, 1.0982, None, []),
        ("generator_on_delta", 0.9813, 1.0006, 5.7, ["are held", "connected in delta: 'digester'"]),
        ("single_phase_cap_control", 0.9512, 0.9943, 33.5, []),
        ("actual_kw_shape", 0.9431, 0.9982, 3.6, []),
        ("ungrounded_source", 0.9712, 0.9955, 21.0, ["ungrounded sources"]),
        ("unused_tap_range", 0.9826, 1.0000, 0.6, []),
    ],
)
def test_the_full_load_is_opendss_own(name, lowest, highest, loss_kw, notes):
    imported = import_model(AWKWARD / f"{name}.dss")
    found = check_feeder(imported.feeder, 1)["full_load"]
    assert [found["min_voltage_pu"], found["max_voltage_pu"]] == pytest.approx(
        [lowest, highest], abs=6e-5
    )
    assert loss_kw is None or found["loss_kw"] == pytest.approx(loss_kw, abs=0.05)
    assert all(part in note for part, note in zip(notes, imported.notes, strict=True))


@pytest.mark.parametrize(
    ("add", "kw", "note"),
    [
        ("set loadmult=0.5", 300, None),
        ("set loadmult=0.5\nedit load.a status=exempt", 600, None),
        ("set %growth=10 year=3", 726, None),
        ("edit load.a kva=500 pf=-0.8", 400, None),
        (f"{SHAPE}edit load.a yearly=s", 70, None),
        (
            "new loadshape.s npts=2 useactual=y mult=(file=KW.csv, col=2)\nedit load.a duty=s",
            80,
            None,
        ),
        ("new loadshape.s npts=2 useactual=y csvfile=kw.csv\nedit load.a daily=s", 9, None),
        (f"{SHAPE}batchedit loadshape..* useactual=no\nedit load.a daily=s", 600, "over twice"),
        (f"{SHAPE}~ action=normalize useactual=no\nedit load.a daily=s", 600, None),
        (f"{SHAPE}edit load.a daily=s kw=3", 3, "over twice"),
        ("new loadshape.s useactual=y csvfile=no.csv\nedit load.a daily=s", 600, "cannot be read"),
        ("edit load.a kw=1 kvar=400", 0, "purely reactive"),
        ("edit load.a phases=2 conn=delta bus1=a.1.2.3", 300, "open-delta"),
    ],
)
def test_a_load_is_as_large_as_opendss_takes_it(tmp_path, add, kw, note):
    (tmp_path / "kw.csv").write_text("9,30\n4,80\n")
    imported = edited_model(tmp_path, "regulated", add=add)
    assert imported.feeder.sites[0].nominal_load_kw == pytest.approx(kw)
    assert note in imported.notes[0] if note else not imported.notes
    assert not any("differs" in text for text in imported.notes)


def test_a_shape_is_not_saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    edited_model(tmp_path, "regulated", add=f"{SHAPE}~ action=dblsave\n~ action=sngsave")
    assert [path.name for path in tmp_path.iterdir()] == ["edited.dss"]


@pytest.mark.parametrize(
    "add",
    [
        "edit transformer.sub wdg=1 numtaps=0 mintap=1 maxtap=1",
        "edit regcontrol.sub ctprim=0 vlimit=-1 revthreshold=1e20 delay=1e15",
        "edit regcontrol.ra ptphase=3",
        "edit capcontrol.c ptratio=0 ctratio=0 ctphase=5",
        "new line.tie bus1=a bus2=c r1=1e20 r0=1e20 x1=0 x0=0 c1=0 c0=0",
        "edit vsource.source basekv=1 pu=69",
    ],
)
def test_a_harmless_value_out_of_range_is_no_fault(tmp_path, add):
    imported = edited_model(tmp_path, "regulated", add=add)
    assert imported.notes == ()
    assert len(imported.feeder.network.regulators) == 4


@pytest.mark.parametrize(
    ("add", "note"),
    [
        ("edit transformer.sub wdg=2 numtaps=0", "no tap range are held: 'sub'"),
        ("edit capacitor.c kvar=0", "rated at zero are left out: 'capacitor.c'"),
        ("new pvsystem.p bus1=c kva=0 pmpp=0", "rated at zero are left out: 'pvsystem.p'"),
    ],
)
def test_a_device_that_can_do_nothing_is_named(tmp_path, add, note):
    (told,) = edited_model(tmp_path, "regulated", add=add).notes
    assert note in told


def test_a_dead_bus_does_not_upset_the_comparison(tmp_path):
    text = (AWKWARD / "generator_on_delta.dss").read_text()
    (tmp_path / "a.dss").write_text(text.replace("bus1=pole.2", "bus1=nowhere"))
    assert "no source reaches" in import_model(tmp_path / "a.dss").notes[-1]


def test_an_array_is_read_from_its_file(tmp_path):
    (tmp_path / "kvar (rated).csv").write_text("300\n")
    replace = ("kvar=300", 'kvar=[file="KVAR (rated).csv"]')
    assert edited_model(tmp_path, "regulated", replace=replace).feeder == model("regulated")


@pytest.mark.parametrize(
    "add",
    [
        "new linecode.bad colour=1\n~ r1=1\nnew line.e bus1=c bus2=e linecode=bad",
        "redirect codes.dss\nnew line.e bus1=c bus2=e linecode=absent",
        "edit vsource.source basekv=-1",
        "edit transformer.ra kvas=[-1 -1]",
    ],
)
def test_one_fault_is_one_problem(tmp_path, add):
    assert refusal(edited_model, tmp_path, "regulated", add=add).count("\n  - ") == 1
