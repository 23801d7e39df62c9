import json
import math
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from inverter_agent._operator.cache import Cache, CacheError
from inverter_agent._operator.state import OperatorState, parse_rule
from tests.inverter_agent.support import feedback_document

# Written by version 0.1.0. Never rewrite it: add a file for each new format.
FIXTURE = Path(__file__).parents[1] / "fixtures" / "cache-0.1.0.json"


def load(path, site="home"):
    return Cache(path, "town", site).load()


def test_a_cache_of_the_first_version_opens_whole():
    state = load(FIXTURE)
    stored = json.loads(FIXTURE.read_text())["content"]["rule"]
    assert state.held.rule.model_dump(mode="json", exclude_unset=True) == stored
    assert (state.stopped, state.held.etag, state.held.rule.version) == (True, '"5"', 5)
    inputs = {"load_kvar": 0.5, "flow:trunk": 100.0}  # standardised: (1, 0)
    by_hand = 0.25 + 2 * (1 + 0.5) - 1 * (0 + 0.5 * math.exp(-2 / 4))
    assert state.held.evaluators[0].kvar(inputs) == pytest.approx(by_hand)
    assert state.held.evaluators[1].kvar(inputs) == 1.5


def test_what_is_saved_comes_back(tmp_path):
    kept = load(FIXTURE)
    Cache(tmp_path / "new" / "rule.json", "town", "home").save(kept)
    again = load(tmp_path / "new" / "rule.json")
    assert (again.held.rule, again.held.etag, again.stopped) == (kept.held.rule, '"5"', True)


def test_only_a_rule_of_format_2_raises_the_caches_format(tmp_path):
    path = tmp_path / "rule.json"
    held = parse_rule(json.dumps(feedback_document(100, 0.5)), '"5-2"', "town", "home")
    for state, version in ((OperatorState(held), 2), (load(FIXTURE), 1)):
        Cache(path, "town", "home").save(state)
        assert json.loads(path.read_text())["format_version"] == version
        assert load(path).held.rule == state.held.rule


def test_another_sites_or_a_newer_cache_is_ignored(tmp_path):
    with pytest.raises(CacheError, match="another inverter"):
        load(FIXTURE, site="next-door")
    (tmp_path / "newer").write_text('{"format_version": 3}')
    with pytest.raises(CacheError, match="newer agent"):
        load(tmp_path / "newer")


@given(st.integers(0, FIXTURE.stat().st_size - 1), st.integers(0, 7), st.booleans())
def test_damage_never_gives_another_rule(tmp_path_factory, at, bit, cut):
    data = bytearray(FIXTURE.read_bytes())
    data[at] ^= 1 << bit
    path = tmp_path_factory.getbasetemp() / "damaged.json"
    path.write_bytes(data[:at] if cut else data)
    try:
        state = load(path)
    except CacheError:
        return
    assert (state.held.rule, state.stopped) == (load(FIXTURE).held.rule, True)
