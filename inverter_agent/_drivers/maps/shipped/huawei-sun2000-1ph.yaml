# Single-phase Huawei SUN2000 inverters. No physical device was tried.
#
# They give the grid voltage at 32066, and nothing valid for the phases: sources [1] and [3] of
# huawei-sun2000.yaml, which has the other registers.
format_version: 2
extends: huawei-sun2000
measurements:
  voltage_v: {address: 32066, type: uint16, scale: 0.1, invalid: 0xFFFF}
  voltage_l2_v: null
  voltage_l3_v: null
