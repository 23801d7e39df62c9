"""A summary of a feeder, and its linear model's error against AC power flow."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from kernelvar._errors import FeederError, PowerFlowError
from kernelvar._feeder import Feeder, edges, network_of, sources_of, stated_load
from kernelvar._grid.linear.cache import linear_model
from kernelvar._grid.linear.model import LinearModel
from kernelvar._grid.linear.tangent import linearise, operating_point
from kernelvar._grid.nominal_load import nominal_load_kw
from kernelvar._grid.opendss.power_flow import PowerFlow
from shared._types import Floats
from shared._wording import some

CHECK_POINTS = 100
_SITE_SCATTER = 0.1
_DOUBTFUL_ERROR_PU = 0.01


def check_feeder(feeder: Feeder, points: int = CHECK_POINTS) -> dict[str, Any]:
    """The document that `kernelvar feeder check --json` prints."""
    network, model = network_of(feeder), linear_model(feeder)
    switched = sum(bank.control is not None for bank in network.capacitors)
    held_model = linearise(feeder, taps_held=True) if network.regulators else model
    circuit, _ = operating_point(feeder)

    def held(p_kw: Floats, q_kvar: Floats) -> Floats:
        circuit.inject(p_kw, q_kvar)
        return circuit.voltages_pu(circuit.solve(controls=False))

    error = _errors(feeder, held_model, held, points)
    flow, controlled_error = PowerFlow(feeder), None
    if network.regulators or switched:
        controlled_error = _errors(feeder, model, lambda p, q: flow.solve(p, q).voltage_pu, points)
    load_kw, full_load = nominal_load_kw(feeder), None
    with suppress(PowerFlowError):
        state = flow.solve(-load_kw, -load_kw * stated_load(feeder)[1])
        full_load = {
            "min_voltage_pu": float(state.voltage_pu.min()),
            "max_voltage_pu": float(state.voltage_pu.max()),
            "loss_kw": state.loss_kw,
        }
    pairs = {frozenset((edge.from_bus, edge.to_bus)) for edge in edges(feeder)}
    report = {
        "name": feeder.name,
        "buses": len(network.buses),
        "nodes": len(model.nodes),
        "lines": sum(edge.kind == "line" for edge in edges(feeder)),
        "loops": max(len(pairs) + len(sources_of(feeder)) - len(network.buses), 0),
        "transformers": len(network.transformers),
        "regulators": len(network.regulators),
        "capacitors": len(network.capacitors),
        "switched_capacitors": switched,
        "sites": len(feeder.sites),
        "inverters": len(feeder.inverters),
        "agents": len(feeder.agents),
        "inverter_kva": sum(inverter.kva for inverter in feeder.inverters.values()),
        "nominal_load_kw": float(load_kw.sum()),
        "base_kva": feeder.base_kva,
        "flow_meters": list(feeder.flow_meters),
        "voltage_meters": list(feeder.voltage_meters),
        "full_load": full_load,
        "voltage_error_pu": error,
        "voltage_error_with_controls_pu": controlled_error,
    }
    return {**report, "problems": [], "notes": list(_notes(feeder, model, report))}


def operating_points(feeder: Feeder, count: int) -> Iterator[tuple[Floats, Floats]]:
    """Injections (kW, kvar), with levels of load and PV spread evenly from nothing to peak load."""
    random = np.random.default_rng(0)
    peak_kw, kvar_per_kw = nominal_load_kw(feeder), stated_load(feeder)[1]
    pv_peak_kw = np.maximum(
        peak_kw,
        [s.inverter.kva if s.inverter and s.nominal_load_kw == 0 else 0 for s in feeder.sites],
    )
    levels = (np.arange(count) + 0.5) / count
    for pair in zip(levels, random.permutation(levels), strict=True):
        load, pv = np.clip(random.normal(pair, _SITE_SCATTER, (peak_kw.size, 2)), 0, 1).T
        yield pv * pv_peak_kw - load * peak_kw, -load * peak_kw * kvar_per_kw


def _errors(
    feeder: Feeder, model: LinearModel, solve: Callable[[Floats, Floats], Floats], points: int
) -> dict[str, Any]:
    worst = []
    for p_kw, q_kvar in operating_points(feeder, points):
        with suppress(PowerFlowError):
            linear = model.voltages_pu(p_kw / feeder.base_kva, q_kvar / feeder.base_kva)
            error = np.abs(solve(p_kw, q_kvar) - linear)
            worst.append((float(error.max()), model.nodes[int(error.argmax())]))
    if not worst:
        raise FeederError(
            f"the AC power flow of {feeder.name!r} has no solution at any load that was tried; "
            "check the units of its impedances, loads and base_kv"
        )
    return {
        "median": float(np.median([error for error, _ in worst])),
        "max": max(worst)[0],
        "worst_node": max(worst)[1],
        "points": len(worst),
        "unsolved_points": points - len(worst),
    }


def _notes(feeder: Feeder, model: LinearModel, report: dict[str, Any]) -> Iterator[str]:
    error = report["voltage_error_pu"]
    if not feeder.inverters:
        yield "there are no inverters; import with --inverters TABLE or --pv-share to add some"
    if unstated := sum(site.nominal_load_kw is None for site in feeder.sites):
        yield f"{unstated} sites have no nominal_load_kw, so their peak load is a guess"
    if report["full_load"] is None:
        yield "the AC power flow has no solution at full load"
    if error["unsolved_points"]:
        yield f"{error['unsolved_points']} operating points had no AC solution and are not counted"
    if error["median"] > _DOUBTFUL_ERROR_PU:
        yield "the linear model fits poorly at these loads; judge rules by a backtest's AC figures"
    if reversing := [
        regulator.id
        for regulator in network_of(feeder).regulators
        if regulator.reverse and regulator.reverse_mode == "regulate"
    ]:
        yield (
            f"regulators {some(reversing)} regulate towards the source when power flows back, so "
            "PV export can run their taps to the limit; the design takes them as regulating forward"
        )
    low, high = feeder.objective.voltage_band_pu
    if outside := int(((model.v_target < low) | (model.v_target > high - 1e-4)).sum()):
        yield (
            f"the source or a regulator holds {outside} nodes at or beyond the edge of the voltage "
            f"band [{low:g}, {high:g}] even with no load; check objective.voltage_band_pu"
        )
