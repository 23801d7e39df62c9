"""What a tick takes on disk, with indexes, and with its copy beside the readings.

A feeder's agents report through the hours around noon, when every value moves, and the upkeep of
a design job runs each half hour. The figure is the database's growth after the first two hours,
by which the space for ticks that are not yet packed has levelled off.
"""

from datetime import datetime, timedelta
from typing import Any

import numpy as np
import sqlalchemy as sa

from benchmarks._moved import Telemetry
from benchmarks._support import hardware, print_table
from benchmarks.operator_rig import Rig, Sample, new_rig, parse, parser
from operator_service._store import blocks
from operator_service._store.schema import metadata
from shared._clock import SystemClock

INVERTERS, TICK_S, PERIOD_TICKS, BATCH_TICKS, LEVEL_PERIODS = 30, 30, 60, 10, 4


class SetClock(SystemClock):
    def __init__(self, time: datetime) -> None:
        self.time = time

    def now(self) -> datetime:
        return self.time


def site_ticks(sample: Sample, site: str, periods: int, released: bool) -> list[Telemetry]:
    """Noise is 2 % on PV, 5 % on loads, 0.5 % of the rating on vars and 0.0005 pu on each phase."""
    number, count = sample.rows.names.index(site), periods * PERIOD_TICKS
    random, kva = np.random.default_rng(number), sample.feeder.inverters[site].kva
    load_kw, load_kvar, pv_kw = sample.rows.values[:3, sample.rows.meter == number]
    daylight = np.sort(np.argsort(pv_kw)[-480:]).repeat(2)
    minutes = daylight[np.arange(count) % len(daylight)]

    def noise(size: float) -> Any:
        return random.normal(0, size, count)

    # As a home's: the sample's sites are larger.
    load_kw, load_kvar, pv_kw = (each[minutes] * 7.6 / kva for each in (load_kw, load_kvar, pv_kw))
    pv_kw, kva = (pv_kw * (1 + noise(0.02))).clip(0, 7.6), 7.6
    phases = [1.02 + each + noise(0.0005) for each in [noise(0.0009).cumsum()] * 3]
    voltage_pu, limit = np.mean(phases, axis=0), np.sqrt(kva**2 - pv_kw**2)
    setpoint = (10 * kva * (voltage_pu.mean() - voltage_pu) + noise(0.02 * kva)).clip(-limit, limit)
    measured = {
        "q_kvar": np.roll(setpoint, 1) + noise(0.005 * kva),
        "pv_kw": pv_kw,
        "load_kw": load_kw * (1 + noise(0.05)),
        "load_kvar": load_kvar * (1 + noise(0.05)),
    }
    computed = {"setpoint_kvar": setpoint, "q_min_kvar": -limit, "q_max_kvar": limit}
    columns = {name: values.round(3) for name, values in measured.items()}
    seconds = TICK_S * np.arange(-count, 0) + random.uniform(0, TICK_S) + noise(0.001)
    fields: dict[str, Any] = {"mode": "rule"}
    if released:  # its device gives whole watts and tenths of a volt, and it rounds nothing
        columns |= computed | {"voltage_pu": (240 * voltage_pu).round(1) / 240}
    else:
        extremes = {"highest_phase_pu": np.max(phases, 0), "lowest_phase_pu": np.min(phases, 0)}
        columns |= {name: values.round(3) for name, values in computed.items()}
        columns |= {k: v.round(4) for k, v in (extremes | {"voltage_pu": voltage_pu}).items()}
        fields |= {"rule_format": 2, "feedback_share": 1.0, "following": True}
        seconds = seconds.round(3)
    return [
        Telemetry(
            time=sample.end + timedelta(seconds=seconds[at]),
            rule_version=1_780_000_000 + 1800 * (at // PERIOD_TICKS),
            **fields,
            **{name: values[at] for name, values in columns.items()},
        )
        for at in range(count)
    ]


def tidy(rig: Rig, feeder_id: int) -> None:
    store: Any = rig.operator.telemetry
    (getattr(store, "pack", None) or store.copy_to_blocks)(feeder_id)  # the second in 0.1.0
    blocks.merge(rig.operator.database, feeder_id)
    if rig.operator.database.is_postgres:  # as autovacuum would, but without shrinking a file
        with rig.operator.database.read() as connection:
            connection.exec_driver_sql("VACUUM (TRUNCATE false)")


def sizes(rig: Rig) -> Any:
    """Of the ticks' table and of the readings', in bytes."""
    names = ["tick_blocks" if "tick_blocks" in metadata.tables else "telemetry", "blocks"]
    query = "SELECT pg_total_relation_size(CAST(:name AS regclass))"
    if not rig.operator.database.is_postgres:
        query = (
            "SELECT sum(pgsize) FROM dbstat "
            "WHERE name IN (SELECT name FROM sqlite_master WHERE tbl_name = :name)"
        )
    with rig.operator.database.read() as connection:
        return np.array([connection.scalar(sa.text(query), {"name": name}) for name in names])


def measure(database: str, sample: Sample, hours: int, released: bool) -> list[str]:
    periods, each = LEVEL_PERIODS + 2 * hours, 1 if released else BATCH_TICKS
    ticks = {site: site_ticks(sample, site, periods, released) for site in sample.feeder.inverters}
    clock, random = SetClock(sample.end), np.random.default_rng(0)
    with new_rig(database, clock) as rig:
        feeder, level = rig.add_feeder("f", sample), 0
        for first in range(0, periods * PERIOD_TICKS, each):
            for site, own in ticks.items():
                sent = own[first : first + each]
                clock.time = sent[-1].time + timedelta(seconds=random.uniform(0.01, 0.1))
                rig.add_ticks("f", {site: sent})
            if (first + each) % PERIOD_TICKS == 0:
                tidy(rig, feeder.id)
            if first + each == LEVEL_PERIODS * PERIOD_TICKS:
                level = sizes(rig)
        packed, copy = (sizes(rig) - level) / (2 * hours * PERIOD_TICKS * INVERTERS)
    agents = "0.1.0" if released else "of this version"
    return [agents, *(f"{size:.1f}" for size in (packed, copy, packed + copy))]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--hours", type=int, default=8)
    given = parse(options)
    sample = Sample(INVERTERS, INVERTERS, days=1)
    print(f"{INVERTERS} agents for {given.hours} hours, {given.database}\n{hardware()}\n")
    kinds = (False, True) if "rule_format" in Telemetry.model_fields else (True,)
    print_table(
        ("Agents", "Bytes a tick", "Its copy for designs", "Both"),
        (measure(given.database, sample, given.hours, released) for released in kinds),
    )


if __name__ == "__main__":
    main()
