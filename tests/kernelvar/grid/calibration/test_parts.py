"""The fit's arithmetic, against slow and plain ways to the same numbers."""

import numpy as np
import pytest

from kernelvar._grid.batch.flow import BatchFlow
from kernelvar._grid.calibration.gaussian import Gaussian
from kernelvar._grid.calibration.sensitivity import Sensitivity
from kernelvar._grid.calibration.time_scales import TimeScales
from kernelvar._grid.impedances import scaled_impedances
from tests.kernelvar.grid.support import model


@pytest.mark.parametrize("seed", range(5))
def test_each_row_is_weighed_by_its_own_covariance(seed):
    random = np.random.default_rng(seed)
    patterns, variances = random.normal(size=(5, 3)), random.uniform(0.5, 2, 8)
    rows, weights = random.normal(size=(60, 5)), random.random(60)
    inflated, extra = random.random((60, 8)) < 0.2, np.r_[np.full(5, np.inf), 1, 2, 3]
    inflated[30:] = inflated[0]
    weighed, total = Gaussian(patterns, variances).weigh(rows, inflated, extra, weights)
    own = np.zeros((60, 5, 5))
    for precision, flags in zip(own, inflated, strict=True):
        causes = variances[5:] + flags[5:] * extra[5:]
        covariance = np.diag(variances[:5]) + patterns * causes @ patterns.T
        present = np.ix_(~flags[:5], ~flags[:5])
        precision[present] = np.linalg.inv(covariance[present])
    assert weighed == pytest.approx(np.einsum("tij,tj->ti", own, rows), abs=1e-9)
    assert total == pytest.approx(np.einsum("t,tij->ij", weights, own), abs=1e-9)


@pytest.mark.parametrize(
    ("step_s", "slow_s"), [(60, 0), (60, 300), (60, 1800), (120, 900), (900, 0), (3600, 86400)]
)
def test_the_time_scales_add_up_to_the_series(step_s, slow_s):
    random = np.random.default_rng(step_s)
    seconds = step_s * np.flatnonzero(random.random(500) < 0.8)
    scales = TimeScales(seconds, step_s, slow_s, random.uniform(0.1, 1, len(seconds)))
    series = random.normal(size=(len(seconds), 2))
    assert scales.join(scales.split(series)) == pytest.approx(series)
    if slow_s % step_s == 0 and 0 < slow_s <= 3600:
        assert slow_s in scales.lengths_s


@pytest.mark.slow
@pytest.mark.parametrize("name", ["four_wire", "looped", "services"])
def test_the_terms_are_the_power_flows_slopes(name):
    feeder = model(name)
    load = np.array([site.nominal_load_kw for site in feeder.sites])[None] / feeder.base_kva
    p, q = -0.2 * load, -0.1 * load
    terms = Sensitivity(feeder, np.arange(len(feeder.sites)), load[0])

    def voltages(r_factors, x_factors):
        flow = BatchFlow(scaled_impedances(feeder, r_factors, x_factors), 1e-10)
        loaded, idle = flow.solve(np.r_[p, 0 * p], np.r_[q, 0 * q]).voltage_pu
        return terms.sensor_nodes @ (loaded - idle)

    drops, count = (np.c_[p, q] @ terms.drops.T)[0], len(terms.sections)
    for n, section in enumerate(terms.sections):
        more = dict.fromkeys(section, 1.1)
        slope = terms.spread @ (drops * (terms.factor % count == n))
        change = (voltages(more, more) - voltages({}, {})) / 0.1
        assert slope == pytest.approx(change, abs=0.12 * np.abs(change).max())
