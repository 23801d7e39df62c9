"""The last release's packages, from the repository's history."""

import subprocess
from pathlib import Path

RELEASE = "d097e64"  # 0.1.0
_PACKAGES = ("feeder_lab", "inverter_agent", "kernelvar", "operator_service", "shared")


def unpack_release(folder: Path, commit: str = RELEASE) -> Path:
    """A process with `folder` first on its PYTHONPATH runs that version."""
    command = ["git", "archive", commit, *_PACKAGES]
    archive = subprocess.check_output(command, cwd=Path(__file__).parents[1])
    subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
    return folder
