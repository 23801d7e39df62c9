"""Ends the demo's processes, and removes its folder, if the demo is killed outright.

It leads their process group, and waits for the demo's end of a pipe to close.
"""

import os
import shutil
import signal
import sys
import time


def main(folder: str) -> None:
    for ignored in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(ignored, signal.SIG_IGN)
    sys.stdin.buffer.read()
    os.killpg(os.getpid(), signal.SIGTERM)
    for _ in range(2):  # a process that is shutting down may write once more
        time.sleep(0.25)
        shutil.rmtree(folder, ignore_errors=True)
    os.killpg(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    main(sys.argv[1])
