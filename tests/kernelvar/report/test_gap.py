"""A gap is a share of what the optimum gains, so it is given only if that can be measured."""

from datetime import UTC, datetime

import pytest

from feeder_lab._feeders import demo_feeder
from feeder_lab._synthetic import synthetic_readings
from kernelvar._backtest import record_backtest
from kernelvar._cli.backtest import print_scores
from kernelvar._cli.settings import override
from kernelvar._design.objective.gap import Gain
from kernelvar._report.page import write_report
from tests.browsing import Document

READINGS = synthetic_readings(demo_feeder(), datetime(2026, 6, 22, tzinfo=UTC), 24 * 60)


def run(weight, controllers=("none", "optimal", "volt-var"), hours="11-12", **options):
    feeder = override(demo_feeder(), voltage_weight=weight)
    return record_backtest(feeder, READINGS, hours=hours, controllers=controllers, **options)


@pytest.mark.parametrize(
    ("gain", "words"),
    [
        (Gain(-1.9, 100, 0.01), "lowers J by only 1.90 %"),
        (Gain(1e-9, 100, 0.01), "lowers J by only 0.00 %"),
        (Gain(6.0, 100, 0.01), "6.00 % above that of no control"),
        (Gain(-50, 100, 60), "0.0005 pu"),
        (Gain(0, 0, 1e-12), "0.0005 pu"),
    ],
)
def test_a_gain_that_cannot_be_measured_gives_no_gap(gain, words):
    assert gain.gap_percent(-1.0) is None
    assert words in gain.why_no_gap


def test_a_gain_that_can_be_measured_gives_one():
    assert Gain(-5, 100, 0.01).gap_percent(-4) == pytest.approx(20)
    assert Gain(-5, 100, 0.01).gap_percent(float("nan")) is None


def test_every_output_says_why_there_is_no_gap(tmp_path, capsys):
    result = run(0.2)
    none, optimal = (result.scores[name].ac_objective for name in ("none", "optimal"))
    summary = result.summary()
    assert summary["optimal_gain_percent"] == pytest.approx(100 * (1 - optimal / none))
    assert [each["gap_percent"] for each in summary["controllers"].values()] == [None] * 3
    assert not any(score.gap_has_meaning for score in result.scores.values())
    assert f"{result.scores['none'].gap_percent:.2f}" == "100.00"  # as 0.1.0's manual prints it
    why = summary["why_no_gap"]
    assert f"only {summary['optimal_gain_percent']:.2f} %" in why
    assert [note for note in result.notes if "no gap" in note] == [
        f"there is no gap to report: {why}"
    ]
    print_scores(result)
    assert f"Gap: n/a, because {why}." in capsys.readouterr().out
    write_report(result, (), tmp_path / "report.html", sources={})
    assert f"has no meaning here: {why}" in Document((tmp_path / "report.html").read_text()).text


@pytest.mark.parametrize("conditions", ["linear", "exact"])
@pytest.mark.slow
def test_the_gain_is_the_same_whoever_is_scored(conditions):
    full, alone = (run(0.5, names, conditions=conditions) for names in (["none"], ["optimal"]))
    assert full.scores["none"].gap_percent == pytest.approx(100)
    gain = full.summary()["optimal_gain_percent"]
    assert alone.summary()["optimal_gain_percent"] == pytest.approx(gain)


@pytest.mark.slow
def test_the_chart_leaves_out_only_the_windows_without_a_gap(tmp_path):
    result = run(0.2, ["none"], hours="11-20", conditions="linear")
    write_report(result, (), tmp_path / "report.html", sources={})
    (drawn,) = Document((tmp_path / "report.html").read_text()).series("gaps", "none")
    assert (drawn["y"][1], drawn["y"][-1]) == (None, 100)
