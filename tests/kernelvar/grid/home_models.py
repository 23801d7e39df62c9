"""Models of one 120/240 V service, with other loads than those of two_leg_home.dss."""

from pathlib import Path

from kernelvar._importers.reader import import_model

HOMES = Path(__file__).parent / "homes"
THREE_PHASE = """
New Transformer.pad phases=3 buses=[pole yard] conns=[delta wye] kvs=[12.47 0.208] kvas=[75 75]
New Line.feed bus1=yard bus2=shop r1=0.4 x1=0.1 r0=1.2 x0=0.4 length=0.03 units=km
New Load.shop_a phases=1 bus1=shop.1 kv=0.12 kw=20 pf=0.9 vminpu=0.5 vmaxpu=2
New Load.shop_b phases=1 bus1=shop.2 kv=0.12 kw=10 pf=-0.98 vminpu=0.5 vmaxpu=2
New Load.shop_c phases=1 bus1=shop.3 kv=0.12 kw=6 pf=1 vminpu=0.5 vmaxpu=2
"""


def _connected(nodes):
    phases, kv = {"1.2": (1, 0.24), "1.2.0": (2, 0.208)}.get(nodes, (1, 0.12))
    return f"phases={phases} bus1=home.{nodes} kv={kv} vminpu=0.5 vmaxpu=2"


def load(name, nodes, kw=4, pf=0.95):
    return f"New Load.{name} {_connected(nodes)} kw={kw} pf={pf}"


def pv(name, nodes):
    return f"New PVSystem.{name} {_connected(nodes)} kva=7.6 pmpp=7 irradiance=0"


def home_model(folder, *elements):
    """The model's path, and what it is imported as."""
    lines = (HOMES / "two_leg_home.dss").read_text().splitlines()
    path = folder / "home.dss"
    path.write_text("\n".join([*lines[:5], *elements, *lines[8:]]))
    return path, import_model(path)
