"""An agent's start-up time and memory, and how its volt-var fallback settles on a whole feeder."""

import argparse
import ssl
import statistics
import subprocess
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil
import trustme

from benchmarks._support import hardware, print_table, reference_folder
from tests.inverter_agent.fleet import Fleet, hard_conditions, ticks_to_settle
from tests.inverter_agent.modbus_server import Server
from tests.inverter_agent.operator_stub import OperatorStub
from tests.inverter_agent.sunspec_devices import common, model_203, older_inverter
from tests.inverter_agent.support import COMMAND, TOKEN, environment, rule

FLOWS = ("flow:a", "flow:b", "flow:c")


def large_rule(operator, scenarios=600):
    """Thirty times the scenarios of a default rule."""
    random = np.random.default_rng(0)
    inputs = ["pv_kw", "q_max_kvar", "load_kw", "load_kvar", *FLOWS]
    return rule(
        operator.now(),
        kernel={"type": "linear+gaussian", "gamma": 7},
        inputs=inputs,
        offset=[0] * len(inputs),
        scale=[10] * len(inputs),
        scenarios=random.normal(size=(scenarios, len(inputs))).tolist(),
        a=random.normal(scale=0.05, size=scenarios).tolist(),
    )


def run_agent(ticks, period_s):
    """Wall and processor seconds to the first setpoint; then peak MB and processor ms a tick."""
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    device = older_inverter(common(), model_203())
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(OperatorStub(tls=tls)) as operator,
        closing(Server({1: device}).listen()) as server,
    ):
        operator.rule, operator.signals = large_rule(operator), dict.fromkeys(FLOWS, 1.0)
        authority.cert_pem.write_to_path(Path(folder, "ca.pem"))
        settings = environment(
            **{"feeder": "town", "site": "home", "token": TOKEN, "period_s": period_s},
            **{"device": server.address, "meter_unit": 1, "post_readings": True},
            **{"operator_url": operator.url, "ca_file": Path(folder, "ca.pem")},
            **{"cache_file": Path(folder, "rule"), "status_file": Path(folder, "status")},
        )

        def ticks_done():
            meter = device.address(203, "W")
            return sum(request.covers(meter) for request in device.requests)

        launched_at = time.monotonic()
        agent = psutil.Popen([*COMMAND, "run"], env=settings, stderr=subprocess.DEVNULL)
        try:
            wait(agent, lambda: device.get(123, "VArPct_Ena"), 0.002)
            start_s, cpu_s = time.monotonic() - launched_at, sum(agent.cpu_times()[:2])
            wait(agent, lambda: ticks_done() >= ticks / 10, 0.2)
            operator.failure = 503  # so that the buffers fill
            wait(agent, lambda: ticks_done() >= ticks, 0.2)
            cpu_ms = 1000 * (sum(agent.cpu_times()[:2]) - cpu_s) / ticks_done()
            return start_s, cpu_s, peak_mb(agent), cpu_ms
        finally:
            agent.terminate()
            agent.wait()


def wait(agent, condition, poll_s):
    give_up_at = time.monotonic() + 150
    while not condition():
        if agent.poll() is not None or time.monotonic() > give_up_at:
            raise SystemExit("The agent ended or stalled.")
        time.sleep(poll_s)


def peak_mb(process):
    status = Path(f"/proc/{process.pid}/status")
    if not status.exists():
        return process.memory_info().rss / 1e6
    return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def settling_rows():
    for name, condition in hard_conditions(reference_folder() / "cases" / "baran33").items():
        for damped in (True, False):
            history = Fleet(condition, damped=damped).run(120)
            ticks = ticks_to_settle(history.curve_miss)
            yield (
                name,
                "damped" if damped else "undamped",
                "never" if ticks is None else ticks,
                f"{100 * history.move[-10:].max():.2f}",
                f"{history.voltage_pu[0].min():.3f} to {history.voltage_pu[0].max():.3f}",
                f"{history.voltage_pu[-2:].min():.3f} to {history.voltage_pu[-2:].max():.3f}",
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=10, help="launches to time")
    parser.add_argument("--ticks", type=int, default=3600, help="ticks of the long run")
    options = parser.parse_args()
    print(f"{hardware()}\n")
    starts_s, cpu_s = zip(*(run_agent(0, 30)[:2] for _ in range(options.starts)), strict=True)
    *_, memory_mb, cpu_ms = run_agent(options.ticks, 0.02)
    print_table(
        ["Agent over TLS, with a rule of 600 scenarios", "Measured", "Target"],
        [
            ("Launch to first setpoint, median", f"{statistics.median(starts_s):.2f} s", "2 s"),
            ("Launch to first setpoint, slowest", f"{max(starts_s):.2f} s", "2 s"),
            ("Processor time of that, median", f"{statistics.median(cpu_s):.2f} s", ""),
            (f"Peak resident memory in {options.ticks} ticks", f"{memory_mb:.1f} MB", "80 MB"),
            ("Processor time a tick", f"{cpu_ms:.1f} ms", ""),
        ],
    )
    headings = ["baran33, 32 inverters", "Volt-var", "Ticks to within 1 % of the curve"]
    headings += ["Largest move at the end (% of rating)", "Voltage before (pu)", "After (pu)"]
    print_table(headings, settling_rows())


if __name__ == "__main__":
    main()
