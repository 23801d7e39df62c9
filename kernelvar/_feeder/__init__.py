"""The feeder file: its schema, validation, topology and site table."""

from kernelvar._feeder.design_settings import METHODS, Method, Solver
from kernelvar._feeder.documents import decode_document, decode_text
from kernelvar._feeder.feeder import Feeder
from kernelvar._feeder.feeder_file import amend_feeder, dump_feeder, parse_feeder, read_bytes
from kernelvar._feeder.limits import MAX_DEPTH, MAX_ELEMENTS, MAX_NODES
from kernelvar._feeder.network import (
    MAX_DELAY_S,
    Branch,
    Bus,
    Capacitor,
    CapacitorControl,
    Connection,
    Generator,
    Matrix,
    Network,
    Phase,
    Regulator,
    Setpoint,
    Source,
    Transformer,
    Winding,
)
from kernelvar._feeder.one_line_diagram import OneLine, one_line
from kernelvar._feeder.part import Part
from kernelvar._feeder.schema import Line, stated_load
from kernelvar._feeder.selectors import select_inputs
from kernelvar._feeder.site import MIN_POWER_FACTOR, Inverter, Site
from kernelvar._feeder.site_groups import combined, phases_of, regrouped
from kernelvar._feeder.site_table.editing import apply_site_table
from kernelvar._feeder.topology import (
    GROUND,
    DisjointSets,
    Edge,
    Node,
    Probe,
    Tree,
    conductors,
    edges,
    metallic_groups,
    network_edges,
    network_of,
    node,
    sites_beyond,
    sources_of,
    supplied_nodes,
    voltage_probes,
    walk,
)
from kernelvar._feeder.validation import UNFIT_FOR_URL

__all__ = [
    "GROUND",
    "MAX_DELAY_S",
    "MAX_DEPTH",
    "MAX_ELEMENTS",
    "MAX_NODES",
    "METHODS",
    "MIN_POWER_FACTOR",
    "UNFIT_FOR_URL",
    "Branch",
    "Bus",
    "Capacitor",
    "CapacitorControl",
    "Connection",
    "DisjointSets",
    "Edge",
    "Feeder",
    "Generator",
    "Inverter",
    "Line",
    "Matrix",
    "Method",
    "Network",
    "Node",
    "OneLine",
    "Part",
    "Phase",
    "Probe",
    "Regulator",
    "Setpoint",
    "Site",
    "Solver",
    "Source",
    "Transformer",
    "Tree",
    "Winding",
    "amend_feeder",
    "apply_site_table",
    "combined",
    "conductors",
    "decode_document",
    "decode_text",
    "dump_feeder",
    "edges",
    "metallic_groups",
    "network_edges",
    "network_of",
    "node",
    "one_line",
    "parse_feeder",
    "phases_of",
    "read_bytes",
    "regrouped",
    "select_inputs",
    "sites_beyond",
    "sources_of",
    "stated_load",
    "supplied_nodes",
    "voltage_probes",
    "walk",
]
