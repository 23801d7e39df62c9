import asyncio
import threading

from operator_service._api import batching
from operator_service._api.batching import Batcher
from operator_service._errors import DatabaseAwayError


def test_items_that_arrive_during_a_call_share_the_next_and_its_failure_ends_there():
    started, release = threading.Event(), threading.Event()

    def work(items):
        started.set()
        release.wait(60)
        if "bad" in items:
            raise ValueError(items)
        return items

    async def scenario():
        batcher = Batcher(work, linger_s=0)
        first = asyncio.create_task(batcher.submit("first"))
        await asyncio.to_thread(started.wait, 60)
        gone, *later = (asyncio.create_task(batcher.submit(item)) for item in ("gone", "bad", "x"))
        await asyncio.sleep(0)
        gone.cancel()
        release.set()
        failures = await asyncio.gather(*later, return_exceptions=True)
        return await first, [failure.args[0] for failure in failures], await batcher.submit("last")

    assert asyncio.run(scenario()) == (["first"], [["bad", "x"]] * 2, ["last"])


def test_only_callers_that_overlap_wait_for_others(monkeypatch):
    monkeypatch.setattr(batching, "_CROWDED_FOR_S", 3600)

    async def scenario():
        batcher = Batcher(list, linger_s=3600)
        alone = [await batcher.submit(item) for item in "ab"]
        crowd = await asyncio.gather(*map(batcher.submit, "cd"))
        _, waiting = await asyncio.wait([asyncio.create_task(batcher.submit("e"))], timeout=0.05)
        return alone, crowd, len(waiting)

    assert asyncio.run(scenario()) == ([["a"], ["b"]], [["c", "d"]] * 2, 1)


def test_callers_in_and_behind_a_call_that_hangs_give_up(monkeypatch):
    monkeypatch.setattr(batching, "_WAIT_S", 0)
    monkeypatch.setattr(batching, "_LOOK_EVERY_S", 0.01)
    release = threading.Event()

    async def scenario():
        batcher = Batcher(lambda items: release.wait(60) and items, linger_s=0)
        failures = []
        for item in ("in the call", "behind it"):
            failures += await asyncio.gather(batcher.submit(item), return_exceptions=True)
        monkeypatch.setattr(batching, "_WAIT_S", 60)
        release.set()
        return list(map(type, failures)), await batcher.submit("later")

    assert asyncio.run(scenario()) == ([DatabaseAwayError] * 2, ["later"])
