"""Child processes and their folder, none of which outlives this process."""

import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from feeder_lab._errors import LabError

_GRACE_S = 10.0
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Children:
    """They are in a process group of their own, so Ctrl-C reaches only us and we keep order."""

    def __init__(self) -> None:
        if os.name != "posix":
            raise LabError("the demo needs Linux or macOS; on Windows use WSL or the compose file")
        self.folder = Path(tempfile.mkdtemp(prefix="kernelvar-demo-"))
        self._running: dict[str, subprocess.Popen[bytes]] = {}
        self._watchdog = subprocess.Popen(
            [sys.executable, "-I", "-S", Path(__file__).with_name("_watchdog.py"), self.folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )

    def start(self, name: str, module: Sequence[str], settings: Mapping[str, object]) -> None:
        """Run `python -m` with these settings, and none of the user's own."""
        environment = {
            key: value
            for key, value in os.environ.items()
            if not key.upper().startswith("KERNELVAR_") and not key.upper().endswith("_PROXY")
        }
        environment |= {f"KERNELVAR_{key.upper()}": str(value) for key, value in settings.items()}
        with self.log(name).open("ab") as log:
            self._running[name] = subprocess.Popen(
                [sys.executable, "-m", *module],
                env=environment | _ONE_THREAD,
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                process_group=self._watchdog.pid,
            )

    def log(self, name: str) -> Path:
        return self.folder / f"{name}.log"

    def expect(self, name: str, pattern: str) -> re.Match[str]:
        """Wait for a child to print something."""
        while not (match := re.search(pattern, self.log(name).read_text(errors="replace"))):
            self.check()
            time.sleep(0.05)
        return match

    def check(self) -> None:
        """Raise if a child has ended unasked."""
        for name, process in self._running.items():
            if process.poll() is not None:
                last = self.log(name).read_text(errors="replace").splitlines()[-12:]
                raise LabError("\n".join([f"{name} ended with status {process.returncode}", *last]))

    def stop(self, names: Iterable[str], how: signal.Signals = signal.SIGTERM) -> None:
        processes = [self._running.pop(name) for name in names if name in self._running]
        for process in processes:
            process.send_signal(how)
        give_up_at = time.monotonic() + _GRACE_S
        for process in processes:
            with suppress(subprocess.TimeoutExpired):
                process.wait(max(0.0, give_up_at - time.monotonic()))
            process.kill()
            process.wait()

    def close(self) -> None:
        self.stop(list(self._running))
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._watchdog.pid, signal.SIGKILL)
        self._watchdog.communicate()
        shutil.rmtree(self.folder, ignore_errors=True)
