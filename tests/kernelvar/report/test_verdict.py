from dataclasses import replace

import pytest

from kernelvar._backtest import Score
from kernelvar._report.numbers import amount, fixed, size
from kernelvar._report.verdict import judge

NONE = Score(
    gap_percent=100,
    loss_kwh=200,
    reactive_kvarh=0,
    min_voltage_pu=0.99,
    max_voltage_pu=1.06,
    minutes_outside_band=40,
    rms_deviation_pu=0.02,
    ac_objective=1,
    tap_operations=0,
    capacitor_operations=0,
    move_percent=0,
)
VOLT_VAR = replace(NONE, loss_kwh=250, reactive_kvarh=800, minutes_outside_band=9)
RULES = replace(
    VOLT_VAR,
    gap_percent=0.5,
    loss_kwh=220,
    reactive_kvarh=600,
    minutes_outside_band=10,
    rms_deviation_pu=0.005,
)


def verdict(**scores):
    return judge({name.replace("_", "-"): s for name, s in scores.items()}, (0.95, 1.05), 1200)


def test_it_says_where_the_rules_are_worse_as_well_as_better():
    found = verdict(none=NONE, volt_var=VOLT_VAR, rules=RULES)
    assert found.headline == [
        "Against no control, the rules did better on time outside the band and voltage "
        "deviation, but worse on losses and reactive energy.",
        "Against volt-var, the rules did better on voltage deviation, losses and reactive "
        "energy, but worse on time outside the band.",
    ]
    text = " ".join(found.sentences)
    assert "10 of 1,200 minutes: 30 minutes (75.0 %) fewer than with no control" in text
    assert "1 minute (11.1 %) more than with volt-var" in text
    assert (
        "220 kWh: 20.0 kWh (10.0 %) more than with no control, and 30.0 kWh (12.0 %) less" in text
    )
    assert "600 kvarh more than with no control, and 200 kvarh (25.0 %) less" in text


def test_rounding_noise_is_no_difference():
    found = verdict(none=NONE, volt_var=NONE, rules=replace(NONE, loss_kwh=200.001))
    assert found.headline == ["Against no control and volt-var, the rules made no difference."]


def test_more_tap_moves_count_against_the_rules():
    found = verdict(none=NONE, rules=replace(NONE, tap_operations=3))
    assert found.headline == ["Against no control, the rules did worse on tap and capacitor wear."]


def test_without_the_default_rules_another_controller_is_judged():
    assert verdict(paper_linear=RULES, none=NONE).subject == "paper-linear"
    assert verdict(volt_var=VOLT_VAR, none=NONE).subject == "volt-var"
    assert verdict(volt_var_tuned=RULES, volt_var=VOLT_VAR).subject == "volt-var-tuned"


def test_the_rules_are_held_against_tuned_curves_too():
    found = verdict(volt_var_tuned=RULES, rules=RULES)
    assert found.headline == ["Against tuned curves, the rules made no difference."]


@pytest.mark.parametrize(
    ("shown", "expected"),
    [
        (amount(12345.6), "12,346"),
        (amount(0.012345), "0.0123"),
        (amount(0), "0"),
        (fixed(-0.0001, 2), "0.00"),
        (fixed(-2.5, 1), "\N{MINUS SIGN}2.5"),
        (fixed(float("nan")), "\N{EN DASH}"),
        (fixed(1e300), "1e+300"),
        (size(2880), "2.88 kB"),
    ],
)
def test_numbers(shown, expected):
    assert shown == expected
