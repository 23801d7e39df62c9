"""A backtest judges voltages on the bases that the model states."""

import json
import sys

import pytest

from feeder_lab._cli import main
from tests.kernelvar.grid.support import AWKWARD

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "highest_pu", "minutes_outside", "volt_var_acts"),
    [("base_240_as_277", 1.0180, 0, False), ("base_230_as_254", 1.1366, 60, True)],
)
def test_no_sag_is_invented_and_no_overvoltage_hidden(
    monkeypatch, capsys, name, highest_pu, minutes_outside, volt_var_acts
):
    options = ["--hours", "12-13", "--controllers", "none,volt-var", "--json"]
    monkeypatch.setattr(sys, "argv", ["lab", "backtest", str(AWKWARD / f"{name}.dss"), *options])
    with pytest.raises(SystemExit):
        main()
    scores = json.loads(capsys.readouterr().out)["controllers"]
    assert scores["none"]["max_voltage_pu"] == pytest.approx(highest_pu, abs=1e-4)
    assert scores["none"]["minutes_outside_band"] == minutes_outside
    assert (scores["volt-var"]["reactive_kvarh"] > 0.5) == volt_var_acts
