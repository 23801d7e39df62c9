import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from feeder_lab._clock_server import ClockServer
from shared._clock import SystemClock
from shared._errors import InputError
from shared._lockstep import ClockError, connect_clock
from tests.feeder_lab.support import NOON, wait_for

NEVER = threading.Event()


@pytest.fixture
def server():
    with ClockServer(NOON) as running:
        yield running


@pytest.fixture
def pool():
    with ThreadPoolExecutor(4) as threads:
        yield threads


def sleep(clock, timer, seconds, stop=NEVER):
    return timer.wait_until(clock.monotonic() + seconds, stop)


def test_no_address_gives_real_time():
    assert isinstance(connect_clock(None), SystemClock)


@pytest.mark.parametrize("address", ["lab", ":5", "lab:0", "lab:70000", "lab:x"])
def test_a_bad_address_is_named(address):
    with pytest.raises(InputError, match="HOST:PORT"):
        connect_clock(address)


def test_an_absent_lab_is_named(dead_port):
    with pytest.raises(ClockError, match="KERNELVAR_CLOCK"):
        connect_clock(f"127.0.0.1:{dead_port}", wait_s=0)


def test_loops_run_by_deadline_and_then_by_name(server, pool):
    events = []

    def loop(clock, timer, name, period_s):
        for _ in range(60 // period_s):
            sleep(clock, timer, period_s)
            events.append(((clock.now() - NOON).total_seconds(), name))
        timer.close()

    clocks = {name: connect_clock(server.address) for name in "cab"}
    loops = [(clocks[n], clocks[n].timer(n), n, s) for n, s in (("c", 10), ("a", 30), ("b", 20))]
    for future in [pool.submit(loop, *arguments) for arguments in loops]:
        future.result()
    assert len(events) == 11
    assert events == sorted(events)
    assert events[-3:] == [(60, "a"), (60, "b"), (60, "c")]


def test_time_waits_for_a_timer_that_is_awake(server, pool):
    clock = connect_clock(server.address)
    busy, sleeper = clock.timer("busy"), clock.timer("sleeper")
    sleeping = pool.submit(sleep, clock, sleeper, 1)
    time.sleep(0.2)
    assert server.now() == NOON
    busy.close()
    assert sleeping.result()
    assert clock.now() == NOON + timedelta(seconds=1)


def test_a_client_without_timers_reads_the_present(server):
    driver, reader = connect_clock(server.address), connect_clock(server.address)
    timer = driver.timer("driver")
    for _ in range(50):
        sleep(driver, timer, 0.1)
        assert reader.now() == driver.now() == server.now()


@pytest.mark.parametrize("seconds", [1e-9, 0.1, 1 / 3, 29.999999999])
def test_a_timer_never_wakes_early(server, seconds):
    clock = connect_clock(server.address)
    deadline = clock.monotonic() + seconds
    assert clock.timer("t").wait_until(deadline, NEVER)
    assert deadline <= clock.monotonic() < deadline + 1e-5


def test_a_stopped_timer_can_sleep_again(server, pool):
    clock, stop = connect_clock(server.address), threading.Event()
    holder, timer = clock.timer("holder"), clock.timer("t")
    sleeping = pool.submit(sleep, clock, timer, 100, stop)
    time.sleep(0.1)
    stop.set()
    assert sleeping.result() is False
    holder.close()
    assert sleep(clock, timer, 5)
    assert clock.now() == NOON + timedelta(seconds=5)


@pytest.mark.slow
def test_a_killed_participant_holds_nobody_up(server):
    code = (
        "import sys; from shared._lockstep import connect_clock;"
        "timer = connect_clock(sys.argv[1]).timer('doomed'); input()"
    )
    clock = connect_clock(server.address)
    timer = clock.timer("survivor")
    with subprocess.Popen([sys.executable, "-c", code, server.address], stdin=subprocess.PIPE) as p:
        wait_for(lambda: server.participants() == 2)
        assert server.participants("doom") == 1
        p.kill()
    assert sleep(clock, timer, 3600)
    assert server.participants() == 1


@pytest.mark.slow
def test_a_hung_participant_is_left_behind():
    with ClockServer(NOON, patience_s=0.1) as server:
        clock = connect_clock(server.address)
        hung = clock.timer("hung")
        assert sleep(clock, clock.timer("t"), 3600)
        hung.close()


@pytest.mark.slow
def test_pacing_holds_time_back():
    began = time.monotonic()
    with ClockServer(NOON, speed=100) as server:
        clock = connect_clock(server.address)
        sleep(clock, clock.timer("t"), 30)
    assert time.monotonic() - began >= 0.3


@pytest.mark.slow
def test_timers_outlast_a_restart_of_the_lab(pool):
    with ClockServer(NOON) as first:
        clock = connect_clock(first.address)
        holder, timer = connect_clock(first.address).timer("holder"), clock.timer("t")
        began = clock.monotonic()
        sleeping = pool.submit(timer.wait_until, began + 3600, NEVER)
    holder.close()
    wait_for(lambda: clock.monotonic() > began + 0.1)  # real time stands in
    earlier = NOON - timedelta(days=1)
    with ClockServer(earlier, port=first.port):
        assert sleeping.result(60)
        assert clock.monotonic() == pytest.approx(began + 3600, abs=1e-3)
        assert earlier < clock.now() < earlier + timedelta(hours=1)


@pytest.mark.parametrize("junk", [b"GET / HTTP/1.1\r\n", b"sleep 5\n", b"x" * 5000, b"\n"])
def test_a_stranger_is_dropped_and_harms_nobody(server, junk):
    with socket.create_connection(("127.0.0.1", server.port), 60) as stranger:
        stranger.sendall(junk)
        try:
            answer = stranger.recv(100)
        except ConnectionResetError:
            answer = b""
    assert answer == b""
    assert connect_clock(server.address).now() == NOON
