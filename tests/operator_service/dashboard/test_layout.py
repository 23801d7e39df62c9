from itertools import combinations

from hypothesis import given
from hypothesis import strategies as st

from kernelvar._feeder.one_line_diagram import OneLine
from kernelvar._feeder.topology import Edge
from operator_service._dashboard.layout import map_layout, tree_layout


def tree(parents, coordinates=None):
    """Bus n + 1 hangs from bus `parents[n]`."""
    edges = tuple(Edge(f"l{n}", str(parent), str(n + 1)) for n, parent in enumerate(parents))
    buses = {str(n): (coordinates or {}).get(n) for n in range(len(parents) + 1)}
    return OneLine("0", buses, edges, tuple(buses))


@given(st.lists(st.integers(0, 6), min_size=12, max_size=80))
def test_in_a_tree_only_lines_that_share_a_bus_touch(steps_back):
    diagram = tree([max(0, n - back) for n, back in enumerate(steps_back)])
    points = tree_layout(diagram)
    assert len(set(points.values())) == len(diagram.buses)

    def cells(edge):
        (x, y), end = points[edge.from_bus], points[edge.to_bus]
        assert end[0] == x + 1
        return {(x, lane) for lane in range(min(y, end[1]), max(y, end[1]) + 1)} | {end}

    for one, other in combinations(diagram.edges, 2):
        if not {one.from_bus, one.to_bus} & {other.from_bus, other.to_bus}:
            assert not cells(one) & cells(other)


def test_a_very_long_line_is_straight():
    assert tree_layout(tree(range(5000))) == {str(n): (n, 0) for n in range(5001)}


def test_coordinates_are_used_if_most_buses_have_them():
    placed = {1: (5.0, 5.0), 2: (7.0, 1.0), 4: (9.0, 9.0)}
    points = map_layout(tree(range(4), placed))
    assert list(map(points.get, "01234")) == [(5, 5), (5, 5), (7, 1), (7, 1), (9, 9)]
    assert map_layout(tree(range(9), placed)) is None
    assert map_layout(tree(range(4), dict.fromkeys(range(5), (0.0, 0.0)))) is None
