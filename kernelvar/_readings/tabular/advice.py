"""The option to suggest for a column. It says nothing that the column's name does not."""

import re

from kernelvar._readings.errors import option, quoted
from kernelvar._readings.tabular import headers
from kernelvar._readings.tabular.voltage_headers import header_voltage
from kernelvar._readings.values.measures import unit_name

_SAYS = {
    "pv": r"\bpv|solar|produ[ckz]|generat|yield|erzeug|ertrag|opwek|\bpac\b|\be (total|today)",
    "export": (
        r"export|feed ?in|fed in|to grid|return|\bsold|inject|einspeis|terug|immess|vertid"
        r"|\b2 [89] \d"
    ),
    "import": r"import|from grid|bought|purchas|bezug|afname|soutir|prelev|\b1 [89] \d",
    "load": r"\bload|usage|\bused?\b|consum|consomm|demand|verbrauch|verbruik|f[oö]rbru",
    "net": r"\bnet(to)?\b",
    "flow": r"\bflow",
}
# Neither the whole of a site's quantities, nor a quantity of ours at all.
_PART = re.compile(
    r"self|eigen|direct|batter|charg|stor|speicher|\bdc\b|forecast|expect|\bm(ax|in)"
)
_OTHER = re.compile(
    r"\bgas|water|wasser|therm|temp(?!s\b)|humid|frequen|\bhz\b|current|\bamp|cost|price|preis|"
    r"kosten|\beur|\busd|co ?2|\bk?vah?\b|apparent|factor|irradia|volt|spannung|\bm3\b"
)
_COUNTER = re.compile(r"counter|cumul|lifetime|z[aä]e?hlerstand|meterstand|\be total")
_LIKE_POWER = re.compile(r"power|energ|leistung|\b[km]?wh?\b")


def _said(header: str) -> str:
    return " ".join(headers.words(header))


def is_like_power(header: str) -> bool:
    said = _said(header)
    named = _LIKE_POWER.search(said) or any(re.search(words, said) for words in _SAYS.values())
    return bool(named) and not _OTHER.search(said)


def named_quantity(header: str) -> str | None:
    """The one quantity that a header speaks of, in any of several languages."""
    said = _said(header)
    found = {quantity for quantity, words in _SAYS.items() if re.search(words, said)}
    if found & {"import", "export", "net"}:
        found -= {"load", "flow", *(["pv"] if "export" in found else [])}
    elif re.search(r"grid|netz", said):
        return "import" if found == {"load"} and not _PART.search(said) else None
    is_clear = len(found) == 1 and not _PART.search(said) and not _OTHER.search(said)
    return found.pop() if is_clear else None


def mapping_advice(header: str, unit: str = "") -> str:
    """How to map a column or to leave it out. `unit` is one that another cell states."""
    said = _said(header)
    if header_voltage(header):
        meaning = "voltage:UNIT"
    elif _OTHER.search(said):
        return f"leave it out with {option('column', f'{header}=ignore')}"
    else:
        unit = headers.header_unit(header) or unit
        meaning = f"{named_quantity(header) or 'QUANTITY'}:{unit_name(unit) or 'UNIT'}"
        meaning += ":counter" * bool(unit.endswith("h") and _COUNTER.search(said))
    choices = " (QUANTITY is load, pv, net, import or export)" * ("QUANTITY" in meaning)
    return (
        f"say what it holds, as in {option('column', f'{header}={meaning}')}{choices}, "
        f"or leave it out with {quoted(f'{header}=ignore')}"
    )


def role_advice(header: str) -> str:
    """For a column that tells rows of one time apart."""
    roles = {
        "site": r"site|meter|z[aä]e?hler|\bean\b|\bid\b|serial|device",
        "time": r"time|zeit|tijd|heure|hour|period|interval",
        "quantity": r"regist|tari|channel|kanal|phase|\bleg|type|direction|obis|\brate",
    }
    found = [role for role, words in roles.items() if re.search(words, _said(header))]
    return option("column", f"{header}={found[0] if len(found) == 1 else 'ROLE'}")
