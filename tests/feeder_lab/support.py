import json
import re
import signal
import subprocess
from datetime import UTC, datetime

from kernelvar._backtest.conditions import GroundTruth, conditions_named
from kernelvar._feeder.feeder_file import dump_feeder
from tests.operator_service.processes import environment, wait_for

NOON = datetime(2025, 6, 21, 12, tzinfo=UTC)


def world(feeder, conditions="field", seed=0):
    return GroundTruth(feeder, conditions_named(conditions), seed)


def run(*command, cwd=None, status=0, **variables):
    """Run one of the installed commands to its end."""
    done = subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=environment() | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


class Background:
    """One of the installed commands, with its output in files, until the block ends."""

    def __init__(self, folder, name, *command, **variables):
        self._out, self._err = folder / f"{name}.out", folder / f"{name}.err"
        with self._out.open("wb") as out, self._err.open("wb") as err:
            self.process = subprocess.Popen(
                list(map(str, command)),
                cwd=folder,
                env=environment() | variables,
                stdout=out,
                stderr=err,
                start_new_session=True,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()

    def output(self):
        return self._out.read_text() + self._err.read_text()

    def expect(self, pattern):
        """The first match in its output, once there is one."""

        def found():
            ended = self.process.poll() is not None
            match = re.search(pattern, self.output())
            assert match or not ended, self.output()
            return match

        return wait_for(found, 240)

    def json(self):
        return json.loads(self.expect(r"(?s)\A\{.*?\n\}")[0])

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        try:
            return self.process.wait(60)
        finally:
            self.process.kill()


def write_feeder(path, feeder):
    path.write_text(dump_feeder(feeder))
    return path
