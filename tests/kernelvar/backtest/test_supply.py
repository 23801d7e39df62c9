from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from feeder_lab._synthetic import synthetic_readings
from kernelvar import InputError, backtest, readings_from_frame
from kernelvar._backtest.conditions import CONDITIONS, GroundTruth
from kernelvar._backtest.plant import Plant
from kernelvar._backtest.simulated_readings import reported_readings
from kernelvar._backtest.supply_file import read_supply
from kernelvar._snapshots.alignment import align
from tests.kernelvar.backtest.support import FEEDER, READINGS, SECOND_NOON
from tests.kernelvar.grid.support import model
from tests.kernelvar.support import MIDNIGHT, small_feeder

PROFILE = "minute,voltage_pu\n0,1.01\n1,0.995\n2,1.002\n"


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "supply.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def run(feeder=FEEDER, readings=READINGS, **options):
    span = {"start": SECOND_NOON, "end": SECOND_NOON + timedelta(minutes=6)}
    return backtest(feeder, readings, controllers=["none"], **span, **options)


def measured(minutes):
    times = pd.date_range(SECOND_NOON, periods=minutes, freq="min")
    frame = pd.DataFrame(
        {"time": times, "bus": "src", "voltage_pu": 1.02 + np.arange(minutes) / 1e3}
    )
    return replace(READINGS, voltages=readings_from_frame(None, FEEDER, voltages=frame).voltages)


def test_a_profile_scales_the_files_voltage_from_the_first_midnight_and_repeats(saved):
    feeder = small_feeder(source={"bus": "src", "voltage_pu": 1.04})
    result = run(feeder, supply=saved(PROFILE))
    assert result._record.supply.voltage_pu == pytest.approx(
        1.04 * np.tile([1.01, 0.995, 1.002], 2)
    )
    assert result.summary()["supply"]["file"] == "supply.csv"


def test_the_supply_is_measured_else_from_the_file_else_synthetic(saved):
    path = saved("time,voltage_pu\n" + "".join(f"2024-06-11 12:0{i},0.99{i}\n" for i in range(4)))
    result = run(readings=measured(2), supply=path, conditions="field")
    drawn = GroundTruth(FEEDER, CONDITIONS["field"]).supply_pu(
        SECOND_NOON.timestamp() + np.r_[240, 300]
    )
    assert result._record.supply.voltage_pu == pytest.approx([1.02, 1.021, 0.992, 0.993, *drawn])
    assert result.summary()["supply"]["minutes"] == {"measured": 2, "file": 2, "synthetic": 2}
    assert any("pieced together" in note for note in result.notes)
    assert result.scores["none"].max_voltage_pu > 1.021


def test_a_file_that_is_not_used_is_named(saved):
    notes = run(readings=measured(6), supply=saved(PROFILE)).notes
    assert any("was not scored" in note for note in notes)
    with pytest.raises(InputError, match=r"supply\.csv covers none of the scored times"):
        run(supply=saved("time,bus,voltage_pu\n2020-01-01T00:00Z,src,1.0\n"))


def test_the_drop_in_the_sources_impedance_is_not_counted_twice():
    feeder = model("services")
    source = feeder.source.model_copy(update={"z1_ohm": (20, 60), "z0_ohm": (20, 60)})
    feeder = feeder.model_copy(update={"source": source, "voltage_meters": [source.bus]})
    ground_truth = GroundTruth(feeder, CONDITIONS["exact"])
    readings = reported_readings(ground_truth, synthetic_readings(feeder, MIDNIGHT, 60))
    assert abs(readings.voltages["voltage_pu"] - source.voltage_pu).max() > 0.002
    supply = Plant(ground_truth, align(feeder, readings)).supply
    assert supply.minutes() == {"measured": 60}
    assert supply.voltage_pu == pytest.approx(source.voltage_pu, abs=3e-4)


@pytest.mark.parametrize(
    "content",
    [
        PROFILE.encode("utf-16"),
        "Supply, June\n\nMinute;Voltage (pu)\r\n0;1,010\r\n\r\n1;0,995\r\n2;1,002",
        '"voltage_pu","minute",note\n"1,002",2.0,x\n1.01,0,\n.995, 1,\n',
    ],
)
def test_a_profile_is_read_as_people_save_it(saved, content):
    series = read_supply(saved(content), FEEDER).series
    assert (series.seconds.tolist(), series.voltage_pu.tolist()) == (
        [0, 60, 120],
        [1.01, 0.995, 1.002],
    )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("minute,voltage_pu\n", "no rows below its header"),
        ("minute,kw\n0,1\n", "one column voltage_pu"),
        (PROFILE + "3,240\n", "row 5, voltage_pu: '240' is not a voltage from 0.8 to 1.2"),
        (PROFILE + "3,\n", "row 5, voltage_pu: '' is not a voltage"),
        (PROFILE + "3,1,002\n", "row 5: has more cells than the header"),
        (PROFILE + "2,1.0\n", "row 5, minute: 2 comes twice"),
        (PROFILE + "3.5,1.0\n", "row 5, minute: '3.5' is not a whole number"),
        ("1.01\n1.02\n", "needs the columns minute,voltage_pu or time,voltage_pu"),
        ("time,bus,voltage_pu\n2024-06-11T12:00Z,a,1.0\n", "no voltage of the source, bus src"),
        ("time,voltage_pu\n2024-06-11T12:00Z,1\n2024-06-11T12:01Z,0\n", "0 at 2024-06-11T12:01"),
    ],
)
def test_a_bad_file_is_refused_with_its_row(saved, content, cause):
    with pytest.raises(InputError, match=cause):
        read_supply(saved(content), FEEDER)


def test_the_measured_week_is_read_whole(reference_data):
    series = read_supply(reference_data / "series" / "supply_voltage_pu_7d.csv", FEEDER).series
    assert len(series.seconds) == 7 * 1440
    assert series.voltage_pu.std() == pytest.approx(0.0056, abs=1e-4)
