import pytest

from feeder_lab._inverter_models import IdealInverter, OpenDerInverter
from shared._inverter import InverterLimits

LIMITS = InverterLimits(kva=50)


@pytest.fixture
def der():
    pytest.importorskip("opender")
    return OpenDerInverter(LIMITS)


def settle(model, sun_kw, setpoint_kvar, voltage_pu=1.0):
    return [model.step(sun_kw, voltage_pu, setpoint_kvar, 10.0) for _ in range(6)][-1]


@pytest.mark.parametrize(("setpoint", "kvar"), [(None, 0), (-12, -12), (45, 30), (-45, -30)])
def test_an_ideal_inverter_puts_active_power_first(setpoint, kvar):
    assert settle(IdealInverter(LIMITS), 40, setpoint) == (40, kvar, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sun_kw", "setpoint", "kw", "kvar"),
    [(30, -15, 30, -15), (30, 40, 30, 22), (50, 22, 44.9, 22), (1, 10, 1, 0), (30, None, 30, 0)],
    ids=["follows", "44 % at most", "vars first", "none in weak sun", "released"],
)
def test_opender_behaves_as_category_b(der, sun_kw, setpoint, kw, kvar):
    assert settle(der, sun_kw, setpoint) == pytest.approx((kw, kvar, True), abs=0.01)


@pytest.mark.slow
def test_opender_trips_on_a_lasting_overvoltage(der):
    assert settle(der, 30, 10).running
    assert settle(der, 30, 10, voltage_pu=1.12) == (0, 0, False)
