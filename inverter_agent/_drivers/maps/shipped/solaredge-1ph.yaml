# Single-phase SolarEdge inverters. No physical device was tried.
#
# 40076 is the voltage between the two terminals: solaredged 0.5.0, and the trace of an SE5000H in
# github.com/evcc-io/evcc, issue 15445. The other registers and their sources are in solaredge.yaml.
format_version: 2
extends: solaredge
measurements:
  voltage_v: {address: 40076, type: uint16, scale_factor: 40082, invalid: 0xFFFF}
  voltage_l2_v: null
  voltage_l3_v: null
