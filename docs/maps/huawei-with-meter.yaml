# The shipped Huawei map, with the power meter that is wired to the inverter.
format_version: 2
extends: huawei-sun2000
nominal_voltage_v: 230

measurements:
  # It counts export as positive. No source confirms the sign of its vars: `commission` checks it.
  net_kw: {address: 37113, type: int32, scale: 0.001, sign: -1, invalid: 0x7FFFFFFF}
  net_kvar: {address: 37115, type: int32, scale: 0.001, sign: -1, invalid: 0x7FFFFFFF}
