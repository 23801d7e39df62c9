"""Where each bus goes in the one-line diagram."""

from collections import defaultdict

from kernelvar._feeder import OneLine, walk

Point = tuple[float, float]


def _parents(diagram: OneLine) -> dict[str, str | None]:
    """Of every bus within reach of the source, nearest first."""
    return {bus: link and link[0] for bus, link in walk(diagram.source, diagram.edges).items()}


def map_layout(diagram: OneLine) -> dict[str, Point] | None:
    """The model's coordinates, if most buses have them. The rest sit on a neighbour."""
    parents = _parents(diagram)
    points = {bus: point for bus in parents if (point := diagram.buses.get(bus))}
    if 2 * len(points) < len(parents) or len(set(points.values())) < 2:
        return None
    points.setdefault(diagram.source, next(iter(points.values())))
    for bus, parent in parents.items():
        if parent is not None:
            points.setdefault(bus, points[parent])
    return points


def tree_layout(diagram: OneLine) -> dict[str, Point]:
    """x counts lines from the source. The longest path runs straight, with laterals either side.

    Laterals are placed from the far end back, each in the first lane beyond all that lies in its
    columns, so no lines cross and short laterals share lanes.
    """
    parents = _parents(diagram)
    children: dict[str, list[str]] = defaultdict(list)
    reach = dict.fromkeys(parents, 0)
    for bus, parent in reversed(parents.items()):
        if parent is not None:
            children[parent].append(bus)
            reach[parent] = max(reach[parent], reach[bus] + 1)

    points: dict[str, Point] = {}
    outermost = {side: [0] * (reach[diagram.source] + 1) for side in (1, -1)}
    waiting = [(diagram.source, 0, 0)]  # a path's first bus, its column, and its side if known
    while waiting:
        bus, first, side = waiting.pop()
        lane, last = 0, first + reach[bus]
        if first:
            span = slice(first - 1, last + 1)
            side = side or min(outermost, key=lambda side: max(outermost[side][span]))
            lane = max(outermost[side][span]) + 1
            outermost[side][span] = [lane] * (last - first + 2)
        for column in range(first, last + 1):
            points[bus] = (column, side * lane)
            if branches := sorted(children[bus], key=lambda child: -reach[child]):
                bus, *laterals = branches
                waiting += [(lateral, column + 1, side) for lateral in laterals]
    return points
