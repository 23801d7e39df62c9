"""How long the schedule takes to design many feeders, if it does not spread them out."""

import statistics
import time
from collections import Counter

import psutil

from benchmarks._support import hardware, print_table
from benchmarks.operator_rig import Sample, new_rig, parse, parser

INVERTERS, DIFFERENT_FEEDERS = 30, 5


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--feeders", type=int, default=200)
    options.add_argument("--days", type=int, default=7, help="of one-minute history")
    options.add_argument("--limit-s", type=float, default=1800, help="give up after this long")
    given = parse(options)
    kinds = min(DIFFERENT_FEEDERS, given.feeders)
    samples = [Sample(INVERTERS, INVERTERS, given.days, seed) for seed in range(kinds)]
    with new_rig(given.database) as rig:
        for number in range(given.feeders):
            rig.add_feeder(f"f{number}", samples[number % kinds])
        bytes_before, started = rig.stored_bytes(), time.perf_counter()
        with rig.serve(design_spread=0) as server:
            designs = []
            while len(designs) < given.feeders and time.perf_counter() - started < given.limit_s:
                time.sleep(1)
                designs = [s.last_design for s in rig.operator.status.feeders() if s.last_design]
            elapsed_s = time.perf_counter() - started
            children = psutil.Process(server.process.pid).children(recursive=True)
            memory_mb = max(child.memory_info().rss for child in children) / 1e6
        rule_bytes = (rig.stored_bytes() - bytes_before) / (len(designs) * INVERTERS)
    outcomes = Counter(design.status for design in designs)
    print(f"{INVERTERS} inverters and {given.days} days of readings each, {given.database}")
    print(f"{hardware()}\n")
    figures = {
        "Feeders": given.feeders,
        "Outcome": ", ".join(f"{count} {status}" for status, count in outcomes.items()),
        "All designed after (s)": f"{elapsed_s:.0f}",
        "Median design (s)": f"{statistics.median(d.duration_s or 0 for d in designs):.2f}",
        "Design process (MB)": f"{memory_mb:.0f}",
        "Bytes a stored rule": f"{rule_bytes:,.0f}",
    }
    print_table(list(figures), [list(figures.values())])


if __name__ == "__main__":
    main()
