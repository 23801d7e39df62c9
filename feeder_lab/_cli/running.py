"""What `demo` and `serve` do alike: run until told to stop, and score the first minutes."""

import logging
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import islice
from pathlib import Path
from time import sleep
from typing import Any, NoReturn
from zoneinfo import ZoneInfo

import pandas as pd
from threadpoolctl import threadpool_limits

from feeder_lab._lab import Lab
from feeder_lab._operator_client import Row
from feeder_lab._scenario import MINUTE, Scenario
from kernelvar._backtest import BASELINES, TICKS_S, BacktestRecord, record_backtest
from kernelvar._cli import print_json, print_scores, progress_bar, warn, write_setpoints
from operator_service._tuning import allow_many_connections
from shared._types import Floats

SYNTHETIC_LABEL = "Loads and sunshine are synthetic: generated from a seed, not measured."


@dataclass
class Ending:
    """A signal ends the command with status 0 once it has `delivered` what was asked for."""

    delivered: bool = False


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


@contextmanager
def until_signalled() -> Iterator[Ending]:
    """The first SIGINT, SIGTERM or SIGHUP unwinds the block; later ones let the cleanup finish."""
    received: list[int] = []

    def interrupt(number: int, _: object) -> None:
        received.append(number)
        if len(received) == 1:
            raise KeyboardInterrupt

    handlers = {}
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        if number and not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
            handlers[number] = signal.signal(number, interrupt)
    logging.basicConfig(format="%(message)s")
    logging.getLogger("feeder_lab").setLevel(logging.INFO)
    logging.getLogger("inverter_agent").setLevel(logging.ERROR)
    allow_many_connections(2**16)  # each site takes a port, and each agent several connections
    ending = Ending()
    try:
        with threadpool_limits(1):
            yield ending
    except KeyboardInterrupt:
        if not ending.delivered:
            raise SystemExit(128 + (received[0] if received else signal.SIGINT)) from None
    finally:
        if not received:
            for number, handler in handlers.items():
                signal.signal(number, handler)


def local_time(lab: Lab, time: datetime) -> str:
    return time.astimezone(ZoneInfo(lab.feeder.timezone)).strftime("%Y-%m-%d %H:%M")


def say_scenario(scenario: Scenario, readings_path: Path | None) -> None:
    conditions = scenario.ground_truth.conditions
    say(SYNTHETIC_LABEL if scenario.synthetic else f"Replaying {readings_path}.")
    say(f"Conditions: {conditions.name} ({conditions.meaning}).")


def say_first_design(record: Row) -> None:
    if record["status"] != "published":
        warn([f"the agents start in fallback, since there are no rules yet: {record['cause']}"])


def score_minutes(lab: Lab, minutes: int, check: Callable[[], None]) -> BacktestRecord:
    """Play `minutes`, and score what the inverters delivered beside the baselines."""
    if lab.scenario.end is not None:
        minutes = min(minutes, -((lab.start - lab.scenario.end) // MINUTE))
    delivered: dict[datetime, Floats] = {}
    with progress_bar("Running the feeder") as progress:
        for done, (minute, by_tick) in enumerate(islice(lab.minutes(), minutes), start=1):
            check()
            delivered |= by_tick
            progress(done, minutes)
            if done % 30 == 0 or done == minutes:
                volts, q_kvar = lab.simulation.voltage_pu, lab.simulation.q_kvar
                say(
                    f"{local_time(lab, minute + MINUTE)}  {done:>4}/{minutes} min  "
                    f"PV {lab.simulation.pv_kw.sum():,.0f} kW  giving {q_kvar.sum():+,.0f} kvar  "
                    f"{volts.min():.3f}-{volts.max():.3f} pu"
                )
    end, ground_truth = minute + MINUTE, lab.scenario.ground_truth
    applied = pd.DataFrame(
        list(delivered.values()), pd.DatetimeIndex(list(delivered)), list(lab.feeder.inverters)
    )
    starts = pd.date_range(lab.start, end, freq="min", inclusive="left")
    ticks = pd.DatetimeIndex([at + timedelta(seconds=s) for at in starts for s in TICKS_S])
    return record_backtest(
        lab.feeder,
        lab.scenario.readings(lab.start, end),
        start=lab.start,
        end=end,
        controllers=BASELINES,
        # After a stall in real time, an output stood for the ticks that were missed.
        applied={"rules": applied.reindex(ticks).ffill().fillna(0.0)},
        conditions=ground_truth.conditions.name,
        seed=ground_truth.seed,
    )


def keep_running(lab: Lab, check: Callable[[], None]) -> NoReturn:
    """Others may depend on the lab's devices and clock, so it outlasts its readings."""
    for _ in lab.minutes():
        check()
    say("The readings have run out, and the feeder stands still. Press Ctrl-C to stop.")
    while True:
        check()
        sleep(1)


def print_result(
    result: BacktestRecord,
    synthetic: bool,
    as_json: bool,
    setpoints: Path | None,
    extra: dict[str, Any] | None = None,
    footer: Sequence[str] = (),
) -> None:
    if setpoints is not None:
        write_setpoints(result, setpoints)
    if as_json:
        print_json(result.summary() | {"synthetic": synthetic} | (extra or {}))
    else:
        print_scores(result)
        print("\n".join([*footer, SYNTHETIC_LABEL] if synthetic else footer))
    sys.stdout.flush()
    warn(note for note in result.notes if note != SYNTHETIC_LABEL)
