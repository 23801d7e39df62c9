"""A site's meter, which posts its readings to an operator. It replays them from meters.csv.gz.

Usage: KERNELVAR_TOKEN=... python meter.py http://127.0.0.1:8000/v1/feeders/orchard dairy
"""

import csv
import gzip
import os
import sys
import time

import httpx

BATCH = 500
FIELDS = ("load_kw", "load_kvar", "pv_kw", "voltage_pu")

Reading = dict[str, str | float]


def measure(site: str) -> list[Reading]:
    """Ask your own meter here. Leave out what it does not measure."""
    with gzip.open("meters.csv.gz", "rt", newline="") as file:
        return [
            {"time": row["time"], "site": site} | {f: float(row[f]) for f in FIELDS if row[f]}
            for row in csv.DictReader(file)
            if row["site"] == site
        ]


def post(client: httpx.Client, readings: list[Reading]) -> int:
    """Try until the operator has them on disk. Sending a reading twice is harmless."""
    while True:
        try:
            response = client.post("readings", json={"readings": readings})
        except (httpx.NetworkError, httpx.TimeoutException, httpx.RemoteProtocolError) as error:
            print(f"No answer, trying again: {error}", file=sys.stderr)
            time.sleep(5)
            continue
        if response.status_code not in (408, 429, 503):
            break
        time.sleep(float(response.headers.get("Retry-After", 5)))
    if not response.is_success:
        sys.exit(f"The operator refused the readings: {response.text}")
    for note in response.json()["notes"]:
        print(f"Note: {note}", file=sys.stderr)
    return int(response.json()["stored"])


if __name__ == "__main__":
    if len(sys.argv) != 3 or "KERNELVAR_TOKEN" not in os.environ:
        sys.exit(__doc__)
    feeder_url, site = sys.argv[1:]
    readings = measure(site) or sys.exit(f"meters.csv.gz has no site {site!r}")
    headers = {"Authorization": f"Bearer {os.environ['KERNELVAR_TOKEN']}"}
    with httpx.Client(base_url=feeder_url, headers=headers, timeout=60) as client:
        stored = sum(post(client, readings[n : n + BATCH]) for n in range(0, len(readings), BATCH))
    print(f"Stored {stored} readings.")
