"""Readings give the same snapshots from a file as from the operator's store."""

from datetime import timedelta

import pytest

from kernelvar._snapshots.alignment import align
from tests.kernelvar.readings.support import FEEDER, FEEDER_FILE, assert_same, messy, read
from tests.operator_service.support import F, Service, ok


@pytest.mark.slow
def test_late_and_corrected_batches_give_the_files_snapshots(tmp_path):
    table = messy(5)
    start = table["time"].min()
    end = start + timedelta(hours=17, minutes=10)
    wrong = table.sample(frac=0.2, random_state=0)
    batches = [wrong.assign(load_kvar=wrong["load_kvar"] + 1), table[1::2], table[::2], table[:9]]
    with Service(f"sqlite:///{tmp_path}/operator.db") as service:
        service.clock.time = start + timedelta(days=1)
        ok(service.put(F, json=FEEDER_FILE))
        for batch in batches:
            body = batch.to_csv(index=False)
            ok(service.post(f"{F}/readings", content=body, headers={"content-type": "text/csv"}))
        state = service.operator.feeders.get("f")
        stored = service.operator.readings.load(state.id, FEEDER, start, end, state.batch)
    from_file = align(FEEDER, read(table.to_csv(index=False)), start, end)
    assert len(from_file) > 50
    assert_same(align(FEEDER, stored, start, end), from_file)
