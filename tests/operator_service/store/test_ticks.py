"""Ticks come back as they were first sent, however they arrive and whenever they are packed."""

from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from operator_service._errors import SchemaError
from operator_service._monitoring.measurements import site_minutes, voltage_envelope
from operator_service._records import SiteTelemetry
from operator_service._store import blocks, rows, tick_blocks, ticks
from operator_service._store.columns import pack_columns, unpack_columns
from operator_service._store.schema import latest_telemetry
from operator_service._store.telemetry import Report
from shared._lockstep import EPOCH
from shared._messages import Telemetry
from tests.operator_service.support import MINUTE, NOON, F, all_pages, iso

SECOND = timedelta(seconds=1)
SAME = settings(max_examples=60, derandomize=True, deadline=None)


@pytest.mark.slow
@SAME
@given(st.data(), st.integers(0, 80))
def test_columns_come_back_to_the_bit(data, count):
    any_bits = data.draw(arrays(np.int64, count))
    floats = data.draw(arrays(np.float64, count))
    numbers = [any_bits, any_bits.view(np.float64), floats, (any_bits % 9999 - 5000) / 1000]
    label = st.sampled_from([None, "", "a", "\N{SUN}", 2**63 - 1, True, False])
    labels = np.array(data.draw(st.lists(label, min_size=count, max_size=count)), dtype=object)
    *found, found_labels = unpack_columns(pack_columns([*numbers, labels]))
    assert [(c.dtype, c.tobytes()) for c in found] == [(c.dtype, c.tobytes()) for c in numbers]
    assert repr(found_labels.tolist()) == repr(labels.tolist())


def test_a_value_with_few_decimals_takes_few_bytes():
    walk = (1 + np.random.default_rng(0).normal(0, 0.001, 3600).cumsum()).round(4)
    assert len(pack_columns([walk])) < 1.1 * len(walk)


def test_rows_are_the_same_history_in_either_form():
    random = np.random.default_rng(0)
    keys = random.integers(0, [[5], [3], [2], [4]], (4, 300))
    values = np.where(random.random((7, 300)) < 0.3, np.nan, random.normal(size=(7, 300)))
    sent = rows.Rows("site", ("a", "b", "c"), keys, values)
    quick, tight = (
        rows.decode("site", rows.encode(sent, tightly=tightly), 9).without_repeats()
        for tightly in (False, True)
    )
    assert (quick.names, quick.keys.tolist()) == (tight.names, tight.keys.tolist())
    assert np.array_equal(quick.values, tight.values, equal_nan=True)


def test_every_field_of_a_tick_is_stored():
    assert set(Telemetry.model_fields) == set(ticks.FIELDS) - {"site", "received_at"}
    assert set(Telemetry.model_fields) <= set(latest_telemetry.c.keys())


MIGRATED_BLOCK = bytes.fromhex(
    "02789c8dcab10a82501886e1f73f8116595443ade21c845397712e201c1c3c141c1c0a89b606c1fb88166fa7"
    "ab68f40e6a304d84a0edfd1e3e0196070470f11f455e7a7ce6f55e1579e9a11903bb34b376ed07711089d24c"
    "3b74cc6c52eba4a3e7fda5c6d117b7fd9789ed29e9bfc24894c66920e2f73022808434b5018300326f6b0146"
    "09a06eab16676d39600602a8a7db204300a85e7fc01b252535d7"
)


def test_a_block_as_migration_0002_wrote_it_still_reads():
    numbers = {"setpoint_kvar": -2.5, "q_kvar": -2.4, "q_min_kvar": -9, "q_max_kvar": 9}
    numbers |= {"pv_kw": 30.25, "load_kw": 8, "load_kvar": 3, "voltage_pu": 1.012}
    [stored] = ticks.documents(ticks.decode([MIGRATED_BLOCK]))
    assert stored.pop("received_at") == NOON + SECOND
    assert SiteTelemetry(**stored) == SiteTelemetry(
        time=NOON, site="a", mode="rule", reason="why", rule_version=7, rule_format=1, **numbers
    )


def test_a_newer_format_is_refused():
    with pytest.raises(SchemaError, match="upgrade Kernelvar"):
        ticks.decode([b"\x7f"])


def random_tick(random):
    numbers = [name for name in ticks.FIELDS if ticks.TICK[name].kind == "f"]
    values = {
        name: random.choice([None, round(random.random(), 3), random.random()]) for name in numbers
    }
    return Telemetry(
        time=NOON - int(random.integers(1, 40)) * timedelta(minutes=4, microseconds=7),
        mode=random.choice(["rule", "local", "fallback"]),
        reason=random.choice([None, "", 'a "b"']),
        rule_version=random.choice([None, 0, 2**63 - 1]),
        shadow=random.random() < 0.5,
        following=random.choice([None, True, False]),
        guard=random.choice([None, "high"]),
        curve=random.choice([None, "tuned"]),
        **values,
    )


@pytest.mark.slow
def test_the_first_arrival_counts_whenever_it_is_packed(service):
    random, operator, first = np.random.default_rng(1), service.operator, {}
    feeder = operator.feeders.get("f")
    for turn in range(24):
        service.clock.time += SECOND
        sent = [(site, random_tick(random)) for site in random.choice(list("abc"), 8).tolist()]
        operator.telemetry.add([Report(feeder.id, 1, site, [tick]) for site, tick in sent])
        for site, tick in sent:
            first.setdefault((tick.time, site), (SiteTelemetry(site=site, **dict(tick)), turn))
        if turn % 7 == 3:
            operator.telemetry.pack(feeder.id)
        expected = [first[key][0] for key in sorted(first)]
        assert operator.telemetry.between(feeder) == expected

    pages = all_pages(service, f"{F}/telemetry?limit=17", "telemetry")
    assert [SiteTelemetry(**tick) for tick in pages] == expected
    start, end = expected[20].time, expected[70].time
    assert operator.telemetry.between(feeder, start, end, site="b") == [
        tick for tick in expected if start <= tick.time < end and tick.site == "b"
    ]
    recent = operator.telemetry.received_since(feeder.id, NOON + 11 * SECOND)
    assert [(tick.time, tick.site, tick.received_at) for tick in recent] == [
        (*key, NOON + (turn + 1) * SECOND) for key, (_, turn) in sorted(first.items()) if turn >= 10
    ]
    operator.telemetry.pack(feeder.id)
    with operator.database.read() as connection:
        copies = blocks.load(connection, feeder.id, "telemetry", 0, blocks.hour_of(NOON))
    assert len(copies) == len(copies.current())
    assert np.array_equal(
        copies.current().values[2], np.array([t.pv_kw for t in expected], float), equal_nan=True
    )


def test_a_tick_that_arrives_while_two_workers_pack_is_kept_and_copied_once(service, monkeypatch):
    operator, load = service.operator, tick_blocks._load
    feeder = operator.feeders.get("f")

    def load_and_be_overtaken(*arguments):
        found = load(*arguments)
        monkeypatch.setattr(tick_blocks, "_load", load)
        service.tick("b", pv_kw=2)
        operator.telemetry.pack(feeder.id)
        service.tick("c", pv_kw=3)
        return found

    service.tick("a", pv_kw=1)
    monkeypatch.setattr(tick_blocks, "_load", load_and_be_overtaken)
    operator.telemetry.pack(feeder.id)
    operator.telemetry.pack(feeder.id)
    assert [tick.pv_kw for tick in operator.telemetry.between(feeder)] == [1, 2, 3]
    with operator.database.read() as connection:
        copies = blocks.load(connection, feeder.id, "telemetry", 0, blocks.hour_of(NOON))
    assert copies.values[2].tolist() == [1, 2, 3]


@pytest.mark.slow
def test_minutes_are_summed_up_across_packed_and_new_ticks(service):
    operator, before = service.operator, NOON - MINUTE
    feeder = operator.feeders.get("f")
    service.tick("a", time=iso(before), voltage_pu=1.02, q_kvar=2, setpoint_kvar=5, shadow=True)
    service.tick("b", voltage_pu=1.0, lowest_phase_pu=0.97, highest_phase_pu=1.04, pv_kw=1e12)
    operator.telemetry.pack(feeder.id)
    service.tick("a", time=iso(before + 30 * SECOND), voltage_pu=1.04, q_kvar=4, setpoint_kvar=1)
    span, at_s = (operator.database, feeder.id, before, NOON), int(NOON.timestamp())
    assert voltage_envelope(*span).to_numpy().tolist() == [
        [at_s - 60, 1.02, 1.04],
        [at_s, 0.97, 1.04],
    ]
    means = site_minutes(*span, 1).fillna(-1)[["time", "site", "q_kvar", "setpoint_kvar", "pv_kw"]]
    assert means.to_numpy().tolist() == [[at_s - 60, "a", 3, 1, -1], [at_s, "b", -1, -1, -1]]
    assert site_minutes(*span, 2)["site"].tolist() == ["b"]
    assert site_minutes(operator.database, feeder.id, EPOCH, EPOCH, 1).empty
