# For `kernelvar-lab serve --quirk lapsing`, or `needs-commit`.
format_version: 2
nominal_voltage_v: 277

measurements:
  voltage_v: {address: 40080, type: uint16, scale_factor: 40083}
  pv_kw: {address: 40084, type: int16, scale_factor: 40085, scale: 0.001}
  q_kvar: {address: 40090, type: int16, scale_factor: 40091, scale: 0.001}
  rating_kva: {address: 40124, type: uint32, scale: 0.001}
  load_kw: {unit: 2, address: 40098, type: float32, scale: 0.001}
  load_kvar: {unit: 2, address: 40114, type: float32, scale: 0.001}

set_up:
  - {address: 40126, value: 1}  # remote control
setpoint: {address: 40127, type: int16, scale: 0.001, quantity: share-of-rating, refresh_s: 50}
commit: {address: 40128, value: 1}
