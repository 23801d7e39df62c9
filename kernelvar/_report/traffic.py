"""Bytes sent to an inverter under rules, against a setpoint dispatched every minute."""

from datetime import datetime
from typing import NamedTuple

import numpy as np

from kernelvar._backtest.cycle import PERIOD_S
from kernelvar._backtest.result import Backtest
from shared._wire import Signal, Signals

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


def hourly_traffic(result: Backtest) -> list[Traffic]:
    """Per-minute dispatch first, then each controller that published rules."""
    feeder, time = result.feeder, result._times[0].tz_convert("UTC").to_pydatetime()
    setpoint = Signal(value=_TYPICAL_VALUE, time=time).model_dump_json()
    meters = len(feeder.sites) + len(feeder.voltage_meters)
    rows = [Traffic("per-minute dispatch", 0, 60 * len(setpoint), meters)]
    for name, trace in result._traces.items():
        if trace.cycle is None or trace.cycle.rule_bytes is None:
            continue
        remote = trace.cycle.remote_inputs
        poll_bytes = float(np.mean([_poll_bytes(names, time) for names in remote]))
        rows.append(
            Traffic(
                name,
                trace.cycle.rule_bytes * 3600 / PERIOD_S,
                poll_bytes * 3600 / POLL_S,
                float(np.mean([len(names) for names in remote])),
            )
        )
    return rows


def _poll_bytes(names: tuple[str, ...], time: datetime) -> int:
    signals = dict.fromkeys(names, Signal(value=_TYPICAL_VALUE, time=time))
    answer = Signals(time=time, rule_version=int(time.timestamp()), signals=signals)
    return len(answer.model_dump_json().encode())
