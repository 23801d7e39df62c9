# One map for every inverter of a simulated feeder: {site} stands for the agent's site.
format_version: 1
name: "kernelvar-{site}"
core_type: zmq
nominal_voltage_v: 230
limits: {kva: 10}

measurements:
  # The simulator publishes complex powers in VA and a complex voltage in V.
  pv_kw: {key: "feeder/{site}/inverter", part: real, scale: 0.001}
  q_kvar: {key: "feeder/{site}/inverter", part: imaginary, scale: 0.001}
  load_kw: {key: "feeder/{site}/load", part: real, scale: 0.001}
  load_kvar: {key: "feeder/{site}/load", part: imaginary, scale: 0.001}
  voltage_v: {key: "feeder/{site}/voltage", part: magnitude}

# A double, in var.
setpoint: {key: "kernelvar/{site}/setpoint", scale: 0.001}
