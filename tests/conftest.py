import logging
import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from tests.programs import MISSING

# Tests run side by side and start processes of their own; BLAS threads would only fight.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    text = "fail the tests that find no PostgreSQL, Docker Compose or promtool"
    parser.addoption("--require-programs", action="store_true", help=text)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    is_required = report.skipped and item.config.getoption("--require-programs")
    if is_required and call.excinfo and (reason := str(call.excinfo.value)).startswith(MISSING):
        report.outcome, report.longrepr = "failed", reason
    return report


@pytest.fixture(autouse=True)
def _log_levels():
    """A command that is run in this process sets them, which must not silence a later test."""
    loggers = [logging.getLogger(name) for name in ("", "inverter_agent", "feeder_lab")]
    levels = [logger.level for logger in loggers]
    yield
    for logger, level in zip(loggers, levels, strict=True):
        logger.setLevel(level)


@pytest.fixture(scope="session")
def reference_data():
    """The folder of third-party cases, feeders, meter exports and register dumps."""
    default = Path(__file__).parents[2] / "shared"
    folder = Path(os.environ.get("KERNELVAR_REFERENCE_DATA", default))
    if not (folder / "cases").is_dir():
        pytest.skip("no reference data: set KERNELVAR_REFERENCE_DATA")
    return folder
