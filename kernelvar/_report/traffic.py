"""Bytes sent to an inverter under rules, against a setpoint dispatched every minute."""

from datetime import datetime
from typing import NamedTuple

import numpy as np

from kernelvar._backtest import BacktestRecord
from shared._messages import QUIET_S, Signal, Signals
from shared._rule import DESIGN_PERIOD_S, SITE_FIELDS, parse_remote_input

POLL_S = 30  # an agent's default
_TYPICAL_VALUE = -123.456


class Traffic(NamedTuple):
    """Message bodies that one agent receives in an hour."""

    scheme: str
    rule_bytes: float
    live_bytes: float
    live_inputs: float  # meter readings that its output depends on from minute to minute

    @property
    def total_bytes(self) -> float:
        return self.rule_bytes + self.live_bytes


def hourly_traffic(result: BacktestRecord) -> list[Traffic]:
    """Per-minute dispatch first, then each controller that published rules."""
    feeder, time = result.feeder, result.times[0].tz_convert("UTC").to_pydatetime()
    setpoint = Signal(value=_TYPICAL_VALUE, time=time).model_dump_json()
    meters = len(feeder.sites) + len(feeder.voltage_meters)
    rows = [Traffic("per-minute dispatch", 0, 60 * len(setpoint), meters)]
    for name, trace in result.traces.items():
        if trace.cycle is None or trace.cycle.rule_bytes is None:
            continue
        remote = trace.cycle.remote_inputs
        # An agent keeps to every tick if its rule takes remote inputs, or others take its readings.
        taken = {parse_remote_input(name) for names in remote for name in names}
        flows = any(field == "flow_kw" for _, field in taken)
        sites = {owner for owner, field in taken if field in SITE_FIELDS}
        polls = [
            _poll_bytes(names, time) / (POLL_S if names or flows or site in sites else QUIET_S)
            for site, names in zip(feeder.agents, remote, strict=True)
        ]
        rows.append(
            Traffic(
                name,
                trace.cycle.rule_bytes * 3600 / DESIGN_PERIOD_S,
                float(np.mean(polls)) * 3600,
                float(np.mean([len(names) for names in remote])),
            )
        )
    return rows


def _poll_bytes(names: tuple[str, ...], time: datetime) -> int:
    signals = dict.fromkeys(names, Signal(value=_TYPICAL_VALUE, time=time))
    answer = Signals(time=time, rule_version=int(time.timestamp()), signals=signals)
    return len(answer.model_dump_json().encode())
