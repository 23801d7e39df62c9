# Three-phase SolarEdge inverters. No physical device was tried.
#
# Sources:
#  [1] solaredged 0.5.0 (github.com/frenck/python-solaredged), and its capture of an SE17K
#  [2] github.com/WillCodeForCats/solaredge-modbus-multi, number.py and button.py
#  [3] github.com/evcc-io/evcc, pull request 31982, which gives the enabling sequence from
#      SolarEdge's "Power Control Protocol" note. The note itself was not read.
format_version: 2
manufacturer: SolarEdge
unconfirmed: the sign of SolarEdge's power factor and of its var reading

measurements:  # [1]. The values that stand for none are SunSpec's.
  voltage_v: {address: 40079, type: uint16, scale_factor: 40082, invalid: 0xFFFF}
  voltage_l2_v: {address: 40080, type: uint16, scale_factor: 40082, invalid: 0xFFFF}
  voltage_l3_v: {address: 40081, type: uint16, scale_factor: 40082, invalid: 0xFFFF}
  pv_kw: {address: 40083, type: int16, scale_factor: 40084, scale: 0.001, invalid: 0x8000}
  q_kvar: {address: 40089, type: int16, scale_factor: 40090, scale: 0.001, invalid: 0x8000}

running: {address: 40107, values: [4, 5]}  # [1]: producing, or throttled

# Stored settings, written only when the agent takes over and hands back. Sequence [3], types [1].
set_up:
  - {address: 0xF142, type: int32, word_order: low-first, value: 1}  # AdvancedPwrControlEn
  - {address: 0xF104, type: int32, word_order: low-first, value: 4}  # ReactivePwrConfig
commit: {address: 0xF100, value: 1, after: set-up}  # [1], [2]

own_volt_var:  # [1]: enabled, in the mode Q(U) + Q(P)
  - {address: 0xF142, type: int32, word_order: low-first, values: [1]}
  - {address: 0xF104, type: int32, word_order: low-first, values: [3]}

# CosPhi, of the dynamic block: [1], [2]. They allow -1 to 1; the 0.8 is this map's own caution.
setpoint:
  address: 0xF002
  type: float32
  word_order: low-first
  quantity: power-factor
  lowest_power_factor: 0.8
