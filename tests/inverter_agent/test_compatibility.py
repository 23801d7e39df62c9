"""What an agent of 0.2.0 stored still opens whole. Never regenerate the fixtures."""

import json
from pathlib import Path
from types import SimpleNamespace

from inverter_agent._alerts import Alerts
from inverter_agent._drivers.maps.reader import read_map
from inverter_agent._drivers.maps.registers import RegisterMap
from inverter_agent._operator.cache import Cache
from inverter_agent._operator.spool import Spool
from inverter_agent._setup.curve_backup import Backup
from shared._messages import SiteReading, Telemetry
from tests.kernelvar.test_compatibility import holds

FIXTURES = Path(__file__).with_name("fixtures") / "0.2.0"
CACHE = FIXTURES / "cache.json"


def test_its_cache():
    held = Cache(CACHE, "small", "one").load().held
    stored = json.loads(CACHE.read_text())["content"]
    assert holds(held.rule.model_dump(mode="json"), stored["rule"])
    assert held.etag == stored["etag"]


def test_its_unsent_rows():
    settings = SimpleNamespace(cache_path=CACHE, feeder="small", site="one")
    (tick,), (reading,) = (
        Spool(settings, kind, Alerts("one")).load() for kind in ("telemetry", "readings")
    )
    assert Telemetry.model_validate_json(tick).setpoint_kvar == 1.5
    assert SiteReading.model_validate_json(reading).pv_kw == 20


def test_its_backup_of_a_curve():
    path = FIXTURES / "curve-backup.json"
    saved = Backup("inverter 42", path).read()
    assert holds(saved.model_dump(mode="json"), json.loads(path.read_text()))


def test_its_register_map():
    setpoint = read_map(FIXTURES / "map.yaml", RegisterMap).setpoint
    assert (setpoint.address, setpoint.flash_interval_s) == (40123, 900)
