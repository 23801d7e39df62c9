"""Is control worth it on this feeder? Score it on the second day, then design rules and curves."""

from datetime import datetime
from zoneinfo import ZoneInfo

import kernelvar

feeder = kernelvar.read_feeder("feeder.json")
readings = kernelvar.read_readings("meters.csv.gz", feeder)
noon = datetime(2025, 6, 20, 12, tzinfo=ZoneInfo(feeder.timezone))

result = kernelvar.backtest(
    feeder,
    readings,
    start=noon,
    hours="12-13",
    controllers=["none", "volt-var", "volt-var-tuned", "rules"],
    conditions="field",
)
for name, score in result.scores.items():
    gap = f"{score.gap_percent:.1f} %" if score.gap_percent is not None else "none"
    print(f"{name}: gap {gap if score.gap_has_meaning else 'without meaning'}", end=", ")
    print(f"{score.minutes_outside_band} minutes outside the band, {score.loss_kwh:.1f} kWh lost")

design = kernelvar.design_rules(feeder, readings, noon)
kernelvar.write_design(design, "rules.json")
inputs = {"pv_kw": 350.0, "load_kw": 50.0, "load_kvar": 24.0, "voltage_pu": 1.05, "q_kvar": 0.0}
setpoint_kvar = kernelvar.evaluate_rule(design.rules["dairy"], inputs)
print(f"At 1.05 pu the dairy's rule asks for {setpoint_kvar:.0f} kvar.")

kernelvar.write_curves(kernelvar.design_curves(feeder, readings, noon), "curves.json")
print("Wrote rules.json and curves.json.")
