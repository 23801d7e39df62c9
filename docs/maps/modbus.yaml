# A 10 kVA inverter and its site's load, as a rig's Modbus server exposes them.
format_version: 2
manufacturer: Example rig
model: 10 kVA inverter
unit: 1
first_address: 0
nominal_voltage_v: 230
limits: {kva: 10, max_inject_kvar: 4.4, max_absorb_kvar: 4.4}

measurements:
  # Floats in W, var and V.
  pv_kw: {table: input, address: 0, type: float32, scale: 0.001}
  q_kvar: {table: input, address: 2, type: float32, scale: 0.001}
  voltage_v: {table: input, address: 4, type: float32}
  # A meter that counts consumption as negative, in whole W and var, low word first.
  load_kw: {table: input, address: 10, type: int32, word_order: low-first, scale: 0.001, sign: -1}
  load_kvar: {table: input, address: 12, type: int32, word_order: low-first, scale: 0.001, sign: -1}

running: {table: discrete, address: 0}

# One count is 10 var.
setpoint: {table: holding, address: 0, type: int16, scale: 0.01}
enable: {table: coil, address: 0}
heartbeat: {table: holding, address: 1}
