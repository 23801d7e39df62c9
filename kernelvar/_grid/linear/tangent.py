"""The linear model of an imported feeder: the tangent to its AC power flow."""

import numpy as np

from kernelvar._errors import PowerFlowError
from kernelvar._feeder import Feeder, network_of, sources_of, stated_load
from kernelvar._grid.linear.capacitor_price import watched_flows
from kernelvar._grid.linear.model import LinearModel, RegulatorModel
from kernelvar._grid.opendss.circuit import Circuit
from kernelvar._grid.opendss.engine import Phasors
from kernelvar._grid.opendss.jacobian import Jacobian, blocks, magnitude_change
from kernelvar._grid.opendss.regulators import Regulation
from kernelvar._grid.sensor_nodes import meter_nodes, site_nodes
from shared._types import Floats

# Midway from no load to full load and from no PV to PV equal to peak load, the active powers
# cancel and half of the reactive load remains. A feeder too weak for that is taken at less.
_REACTIVE_LOAD_SHARES = (0.5, 0.25, 0.0)


def operating_point(feeder: Feeder) -> tuple[Circuit, Phasors]:
    """The circuit in the middle of its range, with its taps and capacitors settled."""
    circuit = Circuit(network_of(feeder), sources_of(feeder), feeder.sites)
    kw, kvar_per_kw = stated_load(feeder)
    for share in _REACTIVE_LOAD_SHARES:
        circuit.inject(np.zeros(kw.size), -share * kw * kvar_per_kw)
        try:
            return circuit, circuit.solve(controls=True)
        except PowerFlowError:
            if not share:
                raise
    raise AssertionError("the last share is zero")


def linearise(feeder: Feeder, *, taps_held: bool = False) -> LinearModel:
    """R = dv/dp and X = dv/dq (M, S) at the operating point (p0 = 0, q0), and v0 = v - X q0.

    With the losses V' G V and the responses Vp = dV/dp and Vq = dV/dq (2 x nodes, S),
    loss_qq = Vq' G Vq, loss_qp = Vq' G Vp and loss_q = Vq' G V - loss_qq q0, all in per unit.
    Capacitors stay as they settle. Unless `taps_held`, regulators hold their setpoints.
    """
    circuit, volts = operating_point(feeder)
    count, nodes, base = len(feeder.sites), len(circuit.probes), feeder.base_kva
    q_pu = circuit.q_kvar[:count] / base
    jacobian = Jacobian(circuit, volts)
    voltage_pu = circuit.voltages_pu(volts)
    magnitudes = magnitude_change(circuit.probe_matrix, volts) / circuit.probe_volts[:, None]
    magnitudes = magnitudes.tocsr()

    regulation = Regulation(circuit, volts)
    sensed = magnitude_change(regulation.sensed(volts), volts)
    correction = regulation.correction(volts) * (not taps_held)
    voltage_pu += correction @ regulation.errors(volts)

    def voltage_change(change: Floats) -> Floats:
        return np.asarray(magnitudes @ change + correction @ (sensed @ change))

    r, x = np.empty((nodes, count)), np.empty((nodes, count))
    loss_qq, loss_qp = np.empty((count, count)), np.empty((count, count))
    by_q = np.empty((2 * volts.size, count))
    for sites in blocks(count):
        by_q[:, sites] = jacobian.per_kvar(sites) * base
    conductance = jacobian.conductance / (1000 * base)
    for sites in blocks(count):
        of_p, of_q = jacobian.per_kw(sites) * base, np.ascontiguousarray(by_q[:, sites])
        r[:, sites], x[:, sites] = voltage_change(of_p), voltage_change(of_q)
        loss_qp[:, sites] = by_q.T @ (conductance @ of_p)
        loss_qq[:, sites] = by_q.T @ (conductance @ of_q)
    loss_qq = (loss_qq + loss_qq.T) / 2
    loss_q = by_q.T @ (conductance @ np.concatenate([volts.real, volts.imag])) - loss_qq @ q_pu
    half_band = np.array([r.forward.band_volts / r.forward.volts / 2 for r in regulation.active])
    places = np.flatnonzero([r in regulation.active for r in circuit.network.regulators])
    regulators = RegulatorModel(places, sensed @ by_q, correction, half_band)
    model = LinearModel(
        nodes=tuple(probe.name for probe in circuit.probes),
        v0=voltage_pu - x @ q_pu,
        v_target=_flat_profile(feeder),
        r=r,
        x=x,
        loss_qq=loss_qq,
        site_nodes=site_nodes(feeder.sites, circuit.probes),
        meter_nodes=meter_nodes(feeder.voltage_meters, [probe.bus for probe in circuit.probes]),
        loss_qp=loss_qp,
        loss_q=loss_q,
        switching=watched_flows(circuit, volts) @ by_q,
        regulators=regulators if places.size else None,
    )
    if not all(np.isfinite(array).all() for array in (model.v0, r, x, loss_qq, loss_qp)):
        raise PowerFlowError("the feeder has no linear model: a site's connection has no voltage")
    return model


def _flat_profile(feeder: Feeder) -> Floats:
    """The voltages when nothing flows: the source's, or the setpoint of the regulator upstream."""
    circuit = Circuit.unloaded(feeder)
    volts = circuit.solve(controls=True)
    regulation = Regulation(circuit, volts)
    return circuit.voltages_pu(volts) + regulation.correction(volts) @ regulation.errors(volts)
