# Three-phase Huawei SUN2000 inverters. No physical device was tried.
#
# Sources:
#  [1] huawei-solar 3.0.7 (github.com/wlcrs/huawei-solar-lib)
#  [2] sun2000-modbus 3.0.0 (github.com/olivergregorius/sun2000_modbus)
#  [3] a third party's transcription of the register table of Huawei's "Solar Inverter Modbus
#      Interface Definitions". The document itself was not read.
format_version: 2
manufacturer: Huawei
model: SUN2000
unit: 0  # [1], for a direct connection. Behind a dongle or a logger, set --unit.
connect_pause_s: 1  # [1]
request_gap_s: 0.05  # [1]
unconfirmed: the sign of Huawei's Q/S setpoint and of its var reading

measurements:  # [1], [2], [3]. The values that stand for none are from [1].
  rating_kva: {address: 30077, type: uint32, scale: 0.001, invalid: 0xFFFFFFFF}
  max_inject_kvar: {address: 30079, type: int32, scale: 0.001, invalid: 0x7FFFFFFF}
  max_absorb_kvar: {address: 30081, type: int32, scale: 0.001, invalid: 0x7FFFFFFF}
  voltage_v: {address: 32069, type: uint16, scale: 0.1, invalid: 0xFFFF}
  voltage_l2_v: {address: 32070, type: uint16, scale: 0.1, invalid: 0xFFFF}
  voltage_l3_v: {address: 32071, type: uint16, scale: 0.1, invalid: 0xFFFF}
  pv_kw: {address: 32080, type: int32, scale: 0.001, invalid: 0x7FFFFFFF}
  q_kvar: {address: 32082, type: int32, scale: 0.001, invalid: 0x7FFFFFFF}

running: {address: 32089, values: [0x200, 0x201, 0x202]}  # [1], [3]: on the grid

# The mode shows which command came last, and 0 is a power factor [3]. Its block is read whole [2].
# No source says how to switch a curve back on, so an inverter that runs one is left alone.
requires: {address: 35304, span: 4, values: [0], meaning: set to a fixed power factor}

# Q/S: [1], [2], and [3] for S being the rating at 30077. No source says whether it is stored in
# flash, so it is taken to be.
setpoint:
  address: 40123
  type: int16
  scale: 0.001
  quantity: share-of-rating
  flash_interval_s: 900

# The power factor that was found, [1], [2], [3], so that it is the last command again. That this
# restores the mode is inferred from [3]: `probe` shows whether it did.
hand_back:
  - {address: 40122, type: int16}
