"""Real operator processes, for tests and benchmarks."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from tempfile import mkstemp

import httpx

_ROOT = Path(__file__).parents[2]
ADMIN_TOKEN = "the-first-admin-token-of-a-test"


def wait_for(condition, timeout_s=120, pause_s=0.02):
    """The first true value of `condition()`."""
    give_up_at = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < give_up_at, "gave up waiting"
        time.sleep(pause_s)
    return value


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def environment(**settings):
    """This process's, with only these `KERNELVAR_*` settings."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("KERNELVAR_")}
    return kept | {f"KERNELVAR_{k.upper()}": str(v) for k, v in settings.items() if v is not None}


class OperatorProcess:
    """`kernelvar-operator COMMAND`, run in `folder`. Leaving a `with` block stops it."""

    def __init__(self, folder, command="serve", module="operator_service", **settings):
        self._settings = {"port": 0, "admin_token": ADMIN_TOKEN} | settings
        self._folder, self._command, self._module = folder, command, module
        descriptor, name = mkstemp(".log", command, folder)
        os.close(descriptor)
        self._log = Path(name)
        self.url = self.admin = None
        self.start()

    def __enter__(self):
        try:
            return self.ready()
        except BaseException:
            self.stop()
            raise

    def __exit__(self, *_):
        self.stop()

    def start(self):
        """Also after `stop`, and then on the same port."""
        self._log_start = len(self.output())
        with self._log.open("a") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-m", self._module, self._command],
                cwd=self._folder,
                env={"PYTHONPATH": str(_ROOT)} | environment(**self._settings),
                stdout=log,
                stderr=log,
            )
        return self

    def ready(self, verify=True):
        """Wait until it works. A server then has `url`, and `admin`, a client with that token."""
        sign = "Serving on " if self._command == "serve" else '"event": "working"'
        wait_for(lambda: self._alive() and sign in self.output()[self._log_start :])
        if self._command == "serve":
            self.url = self.output().rpartition(sign)[2].split()[0]
            self._settings["port"] = self.url.rpartition(":")[2]
            self.admin = httpx.Client(
                base_url=self.url,
                headers=bearer(ADMIN_TOKEN),
                timeout=120,
                verify=verify,
                trust_env=False,
            )
            wait_for(lambda: self._alive() and self._answers())
        return self

    def output(self):
        return self._log.read_text()

    def stop(self, how=signal.SIGTERM):
        """Returns the exit status."""
        self.process.send_signal(how)
        try:
            return self.process.wait(60)
        finally:
            self.process.kill()
            if self.admin:
                self.admin.close()

    def _alive(self):
        assert self.process.poll() is None, self.output()
        return True

    def _answers(self):
        try:
            return self.admin.get("/readyz").is_success
        except httpx.TransportError:
            return False
