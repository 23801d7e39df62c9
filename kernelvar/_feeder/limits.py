"""The largest feeder that is accepted."""

MAX_FILE_BYTES = 64 * 2**20
MAX_YAML_BYTES = 8 * 2**20
MAX_VALUES = 4_000_000
MAX_DEPTH = 20
MAX_NODES = 100_000
MAX_ELEMENTS = 100_000
MAX_SITES = 10_000
MAX_CONTROLS = 500
# The linear model holds two dense matrices of this many entries, at 8 bytes each.
MAX_NODES_TIMES_SITES = 100_000_000
