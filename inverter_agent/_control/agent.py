"""The agent: a control loop and a link loop, each on its own thread and timer."""

import logging
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from functools import partial

from inverter_agent._alerts import Alerts
from inverter_agent._control.tick import Controller
from inverter_agent._drivers import DeviceError, Driver, Record, open_driver
from inverter_agent._operator import (
    ChangeWatch,
    HeldRequest,
    OperatorClient,
    OperatorLink,
    OperatorTime,
    Schedule,
    is_loopback,
    rounded,
)
from inverter_agent._settings import AgentSettings
from inverter_agent._site import Site
from inverter_agent._status import write_status
from shared._clock import Clock
from shared._messages import SiteReading, Telemetry

logger = logging.getLogger(__name__)

_FIRST_CONTACT_S = 0.5  # real time that the very first tick allows the first fetch
_LAST_UPLOAD_S = 2.0
_RELEASE_ATTEMPTS = 2


class Agent:
    """Controls one inverter from `start` to `stop`. It opens its timers when it is made."""

    def __init__(self, settings: AgentSettings, clock: Clock, driver: Driver | None = None) -> None:
        self._settings = settings
        self._client = OperatorClient(settings)
        self.alerts = Alerts(settings.site)
        record = self._open_record()
        driver = driver or open_driver(settings.driver, settings.driver_config(clock, record))
        self._clock = clock = driver.clock or clock
        self._link_timer = clock.timer("agent.1-sync")
        self._control_timer = clock.timer("agent.2-control")
        self._ticks = Schedule.on_phase(clock, settings.period_s, settings.tick_phase_s)
        self._time = OperatorTime(clock)
        self._site = Site(driver, settings, record)
        self._controller = Controller(self._site, settings, self.alerts)
        self._interrupt = threading.Event()  # ends the control loop's sleep
        self._link = OperatorLink(
            settings, self._client, clock, self._time, self.alerts, on_stop=self._interrupt.set
        )
        self._held_request = HeldRequest(settings, self._client, clock, self._link, self.alerts)
        self._changes = ChangeWatch()
        self._stopping = threading.Event()
        self._first_contact = threading.Event()
        self._control_ended = threading.Event()
        self._link_thread = self._thread(self._link_loop, "sync")
        self._control_thread = self._thread(self._control_loop, "control")
        self.latest: Telemetry | None = None
        self.handed_back = True

    def start(self) -> None:
        url = self._settings.operator_url
        if url.startswith("http:") and not is_loopback(url):
            logger.warning("%s is not https: the token and the rules travel unprotected", url)
        self._link_thread.start()
        self._control_thread.start()

    def request_stop(self) -> None:
        self._stopping.set()
        self._interrupt.set()

    def stop(self) -> None:
        """Hand the inverter back, and give the operator a moment to take the last telemetry."""
        self.request_stop()
        self._control_thread.join()
        self._link_thread.join(_LAST_UPLOAD_S)

    def run(self, stop: threading.Event) -> None:
        """Control until `stop` is set, or the simulation that gives the time ends."""
        self.start()
        try:
            while not stop.is_set() and not self._control_ended.wait(0.1):
                pass
        finally:
            self.stop()

    def _open_record(self) -> Record:
        """A cache without a record is from version 0.1.0, which may have left a setpoint on."""
        settings = self._settings
        ran_before = os.path.exists(settings.cache_path)  # noqa: PTH110 - it never raises
        record = Record(settings.record_path, ran_before=ran_before)
        self.alerts.report("earlier record", record.damage)
        if not settings.shadow:
            return record
        if record.found:
            self.alerts.report(
                "shadow", "another run has changed the inverter, and not put it back"
            )
        return Record()

    def _thread(self, loop: Callable[[], None], name: str) -> threading.Thread:
        return threading.Thread(target=loop, name=f"{self._settings.site}-{name}", daemon=True)

    def _control_loop(self) -> None:
        try:
            self._first_contact.wait(_FIRST_CONTACT_S)
            while True:
                self._interrupt.clear()
                if self._stopping.is_set():
                    break
                self._survive(self._tick)
                deadline = self._ticks.next_after(self._clock.monotonic())
                on_time = self._control_timer.wait_until(deadline, self._interrupt)
                if not on_time and not self._interrupt.is_set():
                    break  # the simulation that gives the time has ended
        finally:
            self._stopping.set()
            self._held_request.close()
            self._survive(self._hand_back)
            self._survive(self._link.spool)
            self._control_timer.close()
            self._control_ended.set()

    def _link_loop(self) -> None:
        lead_s = self._settings.fetch_lead_s
        fetches, uploads = self._ticks.shifted(-lead_s), self._ticks.shifted(lead_s)
        clock, link, held_request = self._clock, self._link, self._held_request
        try:
            self._survive(link.fetch)
            self._first_contact.set()
            fetch_at = fetches.next_after(clock.monotonic())
            upload_at = uploads.next_after(clock.monotonic())
            # Whichever is due first goes first, so a slow operator starves neither.
            while self._link_timer.wait_until(min(fetch_at, upload_at), self._stopping):
                batches = held_request.batches(uploads)
                if fetch_at <= upload_at:
                    if batches is None:
                        self._survive(link.fetch)
                    fetch_at = fetches.next_after(max(fetch_at, clock.monotonic()))
                elif batches is None:
                    self._upload(until=fetch_at)
                    upload_at = uploads.next_after(max(upload_at, clock.monotonic()))
                else:
                    self._upload(until=fetch_at, with_telemetry=False)
                    batch_at = batches.next_after(max(upload_at, clock.monotonic()))
                    self._survive(partial(held_request.hold, batch_at - lead_s))
                    fetch_at = fetches.next_after(clock.monotonic())
                    upload_at = min(uploads.next_after(max(upload_at, clock.monotonic())), batch_at)
        finally:
            self._link_timer.close()
            self._control_ended.wait()
            self._upload(until=clock.monotonic() + _LAST_UPLOAD_S)
            self._client.close()

    def _upload(self, until: float, *, with_telemetry: bool = True) -> None:
        def has_time() -> bool:
            return self._clock.monotonic() < until

        self._survive(lambda: self._link.upload(has_time, with_telemetry=with_telemetry))

    def _survive(self, step: Callable[[], object]) -> None:
        """A bug in one round must not leave an inverter without its agent."""
        try:
            step()
        except Exception:
            logger.exception("%s: unexpected failure; carrying on", self._settings.site)

    def _tick(self) -> None:
        now, correction = self._time.read()
        # To the millisecond, so that rounding cannot put a tick at :00 into the minute before.
        now += timedelta(microseconds=500)
        now -= timedelta(microseconds=now.microsecond % 1000)
        link, state, at_s = self._link, self._link.state, self._clock.monotonic()
        exact = self._controller.tick(state, now, at_s)
        tick = rounded(exact, self._controller.kva)
        link.telemetry.add(tick, correction)
        self._publish(exact)
        powers = (tick.load_kw, tick.load_kvar, tick.pv_kw)
        if self._settings.post_readings and any(value is not None for value in powers):
            reading = tick.model_dump(include=set(SiteReading.model_fields))
            link.readings.add(SiteReading(site=self._settings.site, **reading), correction)
        band_pu = state.held.rule.voltage_band_pu if state.held else None
        if self._changes.is_urgent(tick, band_pu, at_s):
            self._held_request.interrupt()
        if link.quiet_s or len(link.telemetry) > 1:  # else it is about to be sent
            link.spool()

    def _publish(self, tick: Telemetry) -> None:
        settings, earlier = self._settings, self.latest
        if earlier is None or (earlier.mode, earlier.reason) != (tick.mode, tick.reason):
            because = f" ({tick.reason})" if tick.reason else ""
            logger.info("%s: mode %s%s", settings.site, tick.mode, because)
        logger.debug("%s: %r", settings.site, tick)
        self.latest = tick
        if path := settings.status_file:
            try:
                write_status(path, tick, self.alerts.active(), settings.period_s)
            except OSError as error:
                self.alerts.report("status", f"cannot write {path}: {error.strerror}")
            else:
                self.alerts.report("status", None)

    def _hand_back(self) -> None:
        site = self._settings.site
        for _ in range(_RELEASE_ATTEMPTS):
            if self._site.needs_release:
                try:
                    self._site.release()
                    logger.info("%s: handed the inverter back", site)
                except DeviceError as error:
                    logger.error("%s: could not hand the inverter back: %s", site, error)
        self.handed_back = not self._site.needs_release
        if self._settings.status_file:
            with suppress(OSError):
                self._settings.status_file.unlink()
        self._site.close()
