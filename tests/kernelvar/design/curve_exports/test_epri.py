"""The settings files, as EPRI's own inverter model reads them."""

import csv

import numpy as np
import pytest

from kernelvar import InputError
from kernelvar._design.curves.exports.epri import write_epri
from kernelvar._design.curves.exports.names import dss_names, file_stems
from shared._curve import Curve, default_curve
from tests.kernelvar.design.curve_exports.support import random_curves
from tests.kernelvar.grid.support import model
from tests.kernelvar.support import small_feeder

opender = pytest.importorskip("opender")

UNEVEN = {"max_inject_kvar": 200, "max_absorb_kvar": 150}


def settled(path, voltages_pu, sun_pu=0.5):
    """(kW, kvar) at each voltage, from an inverter that has just been given the file."""
    settings, outputs = opender.DERCommonFileFormat(path), []
    for voltage in voltages_pu:
        der = opender.DER_PV(settings)
        der.update_der_input(p_dc_pu=sun_pu, v_pu=float(voltage), f=60.0)
        der.run()
        outputs.append((der.p_out_kw, der.q_out_kvar))
    return np.array(outputs).T


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return dict(csv.reader(file))


@pytest.mark.parametrize(("seed", "limits"), [(0, {}), (1, UNEVEN)])
def test_opender_gives_the_vars_of_each_curve(tmp_path, caplog, seed, limits):
    feeder = small_feeder(limits)
    curves, voltages = random_curves(feeder, seed), np.linspace(0.89, 1.095, 42)
    write_epri(feeder, curves, tmp_path)
    for site, curve in curves.items():
        kw, kvar = settled(tmp_path / f"{site}.csv", voltages)
        assert kvar == pytest.approx(curve.kvar(voltages), abs=1e-3)
        assert kw == pytest.approx(feeder.inverters[site].kva / 2)
    assert "QV_" not in caplog.text  # it only warns of a setting that is out of range


def test_the_file_switches_the_other_modes_off_and_states_its_bases(tmp_path):
    curve = Curve(reference_pu=1.02, voltage_pu=(0.96, 1.02, 1.02, 1.05), q_kvar=(3, -1, -1, -1.9))
    write_epri(model("services"), {"home1": curve}, tmp_path)
    found = rows(tmp_path / "home1.csv")
    assert "0.96000 1.02000 1.02000 1.05000" in found["COMMENT"]
    expected = {"NP_VA_MAX": "7600", "NP_Q_MAX_INJ": "3300", "NP_Q_MAX_ABS": "3000"}
    expected |= {"QV_VREF-SS": "1.02", "QV_CURVE_V2-SS": "1", "QV_CURVE_Q4-SS": "-0.25"}
    expected |= {"QV_OLRT-SS": "5", "QV_VREF_AUTO_MODE-SS": "DISABLED"}
    expected |= {f"{mode}_MODE_ENABLE-SS": "DISABLED" for mode in ("CONST_PF", "CONST_Q", "QP")}
    assert expected.items() <= found.items()
    assert float(found["NP_AC_V_NOM"]) == pytest.approx(240, abs=0.3)


def test_the_note_on_priority_gives_what_opender_curtails_to(tmp_path):
    (note,) = write_epri(small_feeder(), {"one": default_curve(220)}, tmp_path)
    (kw,), _ = settled(tmp_path / "one.csv", [1.09], sun_pu=1.0)
    assert f"as little as {kw / 220:.0%} of its kVA" in note


def test_a_curve_out_of_range_and_an_earlier_exports_file_are_named(tmp_path):
    (tmp_path / "gone.csv").touch()
    notes = " ".join(
        write_epri(small_feeder({"max_absorb_kvar": 100}), {"three": default_curve(330)}, tmp_path)
    )
    assert "at 'three', Q4 is -145.2, and must be from -100 to 0" in notes
    assert "'gone.csv', which this export did not write" in notes


def test_curves_of_another_feeder_are_refused_before_anything_is_written(tmp_path):
    with pytest.raises(InputError, match="no inverter at 'home', 'mill'"):
        write_epri(
            small_feeder(), dict.fromkeys(("one", "mill", "home"), default_curve(9)), tmp_path
        )
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("rename", [file_stems, dss_names])
def test_awkward_names_become_plain_and_stay_distinct(rename):
    awkward = ["A", "a", "a.b", "a b", "a_b", "../up", "Müller", "Möller", "x\ny", "=1", "é" * 200]
    names = rename([*awkward, "Farm-7"])
    assert (names["Farm-7"], names["a_b"]) == ("Farm-7", "a_b")
    assert len({name.lower() for name in names.values()}) == len(names)
    assert all(name.isascii() and name.replace("-", "_").isidentifier() for name in names.values())


def test_no_file_is_named_like_a_device_or_an_option():
    stems = file_stems(["NUL", "-rf", "x" * 200])
    assert [stem[:4] for stem in stems.values()] == ["NUL_", "_rf-", "xxxx"]
    assert max(map(len, stems.values())) < 80
