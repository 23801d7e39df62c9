"""The most that a reading and a file may hold."""

from dataclasses import dataclass

from kernelvar._readings.errors import ReadingsTooLargeError

LARGEST_KW = 1e7
# Values and times are clipped to these, so that they cannot overflow before they are refused.
ABSURD, ABSURD_S = 1e100, 1e15
LONGEST_INTERVAL_S = 25 * 3600
EARLIEST_S, LATEST_S = 315_532_800, 4_102_444_800  # 1980 and 2100


@dataclass(frozen=True)
class Limits:
    """The most that one file may hold."""

    file_bytes: int = 2**30
    decompressed_bytes: int = 2**30
    rows: int = 25_000_000
    columns: int = 20_000
    json_bytes: int = 256 * 2**20  # as objects it takes ten times that
    latest_s: int | None = None  # since the epoch; a later reading is refused as in the future

    def check_rows(self, count: int, origin: str) -> None:
        if count > self.rows:
            raise ReadingsTooLargeError(
                f"{origin} holds more than the limit of {self.rows:,} readings: split it by time"
            )
