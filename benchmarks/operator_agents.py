"""Latency under many agents' traffic at the real cadence, while designs run without a pause.

With `--link polling`, every 30 s each agent opens a connection, gets its signals, downloads its
rule if the version has changed, and posts a tick. With `--link held` the rules are local: each
agent holds a request open, renews it with eight ticks every four minutes, and downloads each new
rule. Every minute each feeder's meters post a batch, and early on a few feeders are stopped.
"""

import math
import multiprocessing
import resource
import secrets
import time
from argparse import Namespace
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import numpy as np

from benchmarks._moved import Telemetry, assess_availability, digest_of
from benchmarks._support import hardware, print_table
from benchmarks.operator_rig import Rig, Sample, new_rig, parse, parser, usage
from benchmarks.operator_traffic import LINK_S, SLOW_S, TICK_S, Plan, Sender, Tally, generate
from operator_service._designing.compute import DesignInputs, compute
from operator_service._store.schema import tokens
from tests.operator_service.processes import OperatorProcess, bearer

INVERTERS, STOPS = 30, 5
LINKS_PER_S = 500  # while the agents start
SPARE_FILES = 2000


def set_up(rig: Rig, sample: Sample, count: int) -> list[Sender]:
    """Agents and meters. The feeders are alike, so one design gives them all their first rules."""
    operator, senders, outcome = rig.operator, [], None
    everyone = assess_availability({}, {}, [], {}, sample.end, timedelta())
    for first in range(0, count, INVERTERS):
        feeder = rig.add_feeder(f"f{first // INVERTERS}", sample)
        inputs = DesignInputs(feeder.id, feeder.revision, 1, sample.end, everyone)
        outcome = outcome or compute(operator.database, inputs)
        with operator.database.write() as connection:
            design_id = operator.designs.add(connection, feeder.id, "request", sample.end)
        claim = operator.designs.claim(design_id)
        operator.designs.update(claim, feeder_revision=feeder.revision)
        operator.designs.finish(claim, outcome, 0)
        version = operator.feeders.get(feeder.name).version
        for site in [None, *list(sample.feeder.inverters)[: count - first]]:
            senders.append(Sender(feeder.name, site, secrets.token_urlsafe(32), version))
    rows = [
        {"digest": digest_of(one.token), "role": "agent" if one.site else "meter", "name": ""}
        | {"feeder": one.feeder, "site": one.site, "created_at": sample.end}
        for one in senders
    ]
    with operator.database.write() as connection:
        connection.execute(tokens.insert(), rows)
    return senders


def store_half_hour(rig: Rig, sample: Sample, name: str, ticks_each: int) -> None:
    """Of ticks, which the feeder's next design job finds as it would in service."""
    random, ticks = np.random.default_rng(0), []
    for back_s in range(1800, 0, -TICK_S):
        time = sample.end - timedelta(seconds=back_s)
        values = dict(zip(("q_min_kvar", "q_max_kvar"), random.normal(size=2), strict=True))
        ticks.append(Telemetry(time=time, mode="rule", setpoint_kvar=0, q_kvar=0, **values))
    batches = [ticks[first : first + ticks_each] for first in range(0, len(ticks), ticks_each)]
    for batch in batches:
        rig.add_ticks(name, dict.fromkeys(sample.feeder.inverters, batch))


def warm_up(server: OperatorProcess, sample: Sample, senders: list[Sender], times: int) -> None:
    """Give every feeder fresh readings, and a visit in each process, as in service."""

    def visit(meter: Sender, sender: Sender) -> None:
        path, batch = f"/v1/feeders/{sender.feeder}", sample.batch(datetime.now(UTC), 0)
        body, as_meter = {"readings": batch}, bearer(meter.token)
        server.admin.post(f"{path}/readings", json=body, headers=as_meter).raise_for_status()
        for _ in range(times):
            path_of_agent = f"{path}/inverters/{sender.site}"
            anew = bearer(sender.token) | {"Connection": "close"}
            server.admin.get(f"{path_of_agent}/signals", headers=anew).raise_for_status()

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(visit, senders[:: INVERTERS + 1], senders[1 :: INVERTERS + 1]))


def published(rig: Rig) -> int:
    with rig.operator.database.read() as connection:
        return int(connection.exec_driver_sql("SELECT sum(published) FROM feeders").scalar_one())


def measure(rig: Rig, sample: Sample, senders: list[Sender], given: Namespace) -> None:
    held, feeders = given.link == "held", [one.feeder for one in senders if one.site is None]
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1] - SPARE_FILES
    generators = math.ceil(given.agents / most_files) if held else 1
    module = "benchmarks.operator_probe" if given.probe else "operator_service"
    settings = {"processes": given.processes, "design_workers": given.design_workers}
    with (
        ProcessPoolExecutor(generators, multiprocessing.get_context("spawn")) as pool,
        rig.serve(module=module, **settings) as server,
    ):
        list(pool.map(time.sleep, [1] * generators))  # which starts them
        warm_up(server, sample, senders, 0 if held else 2 * given.processes - 1)
        port, readings = int(server.url.rpartition(":")[2]), sample.batch(sample.end, 0)
        ramp_from = time.time() + 2
        start = ramp_from + 4 + held * given.agents / LINKS_PER_S
        span = (ramp_from, start, start + given.seconds)
        running = pool.map(
            generate,
            [
                Plan(port, senders[number::generators], readings, held, *span, number)
                for number in range(generators)
            ],
        )
        time.sleep(max(0, start - 4 - time.time()))
        for name in feeders[: 4 * given.seconds]:  # more than can be designed meanwhile
            rig.operator.design_now(name, actor="benchmark")
        time.sleep(max(0, start - time.time()))
        designs, before, stopped_at = published(rig), usage(server), {}
        for name in feeders[:: math.ceil(len(feeders) / STOPS)]:
            time.sleep(0.7)
            stopped_at[name] = time.time()
            server.admin.post(f"/v1/feeders/{name}/stop").raise_for_status()
        time.sleep(max(0, span[-1] - time.time()))
        after, designs = usage(server), published(rig) - designs
        tallies = list(running)
    print(f"{given.agents:,} agents, {given.link}, on {len(feeders)} feeders for {given.seconds} s")
    print(f"{given.database}, {hardware()}\n")
    print_latencies(tallies)
    slow = sum((tally.slow for tally in tallies), Counter()).most_common(8)
    print(f"Seconds with the most answers over {1000 * SLOW_S:.0f} ms: {dict(sorted(slow))}")
    print_stops(tallies, stopped_at, senders)
    print(f"Failures: {dict(sum((one.failures for one in tallies), Counter())) or 'none'}")
    if held:
        print(f"Requests held at the end: {sum(tally.holding for tally in tallies):,}")
    print(f"Designs published meanwhile: {designs}")
    for kind, (used_s, memory_mb) in after.items():
        share = (used_s - before.get(kind, (0,))[0]) / given.seconds
        print(f"Processes {kind}: {share:.0%} of a core, {memory_mb:.0f} MB")
    print(f"Load generator: {sum(t.processor_s for t in tallies) / given.seconds:.0%} of a core\n")
    if given.probe:
        from benchmarks.operator_probe import print_steps  # which needs this version's modules

        print_steps(rig.folder, *span[1:])


def print_latencies(tallies: list[Tally]) -> None:
    names = sorted({name for tally in tallies for name in tally.latencies_s})
    routes = {name: [s for tally in tallies for s in tally.latencies_s[name]] for name in names}
    routes["all"] = [latency_s for times_s in routes.values() for latency_s in times_s]
    routes["of which the generator's lateness"] = [s for tally in tallies for s in tally.late_s]
    print_table(
        ("Route", "Requests", "Median (ms)", "p99 (ms)", "Slowest (ms)"),
        (
            [
                route,
                len(times_s),
                *(f"{1000 * s:.1f}" for s in np.quantile(times_s, [0.5, 0.99, 1])),
            ]
            for route, times_s in routes.items()
        ),
    )


def print_stops(tallies: list[Tally], stopped_at: dict[str, float], senders: list[Sender]) -> None:
    heard = [at - stopped_at[name] for one in tallies for (name, _), at in one.stops_heard.items()]
    meant = sum(one.feeder in stopped_at for one in senders if one.site)
    median_s, slowest_s = np.quantile(heard or [math.nan], [0.5, 1])
    print(
        f"A stop reached {len(heard)} of {meant} agents before the end: "
        f"median {median_s:.2f} s, slowest {slowest_s:.2f} s"
    )


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--agents", type=int, default=10_000)
    options.add_argument("--seconds", type=int, default=60)
    options.add_argument("--link", choices=("polling", "held"), default="polling")
    options.add_argument("--processes", type=int, default=1, help="that answer requests")
    options.add_argument("--design-workers", type=int, default=2)
    options.add_argument("--probe", action="store_true", help="show where the time goes (Linux)")
    given = parse(options)
    held = given.link == "held"
    sample = Sample(INVERTERS, INVERTERS, days=1, local=held)
    with new_rig(given.database) as rig:
        senders = set_up(rig, sample, given.agents)
        for sender in senders[:: INVERTERS + 1][: given.seconds]:
            store_half_hour(rig, sample, sender.feeder, LINK_S // TICK_S if held else 1)
        measure(rig, sample, senders, given)


if __name__ == "__main__":
    main()
