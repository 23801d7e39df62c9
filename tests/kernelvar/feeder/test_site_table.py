import pytest

from kernelvar._feeder.feeder_file import parse_feeder
from kernelvar._feeder.site import Inverter
from kernelvar._feeder.site_table.editing import apply_site_table
from kernelvar._grid.added_inverters import add_inverters
from tests.kernelvar.grid.support import fork, model, refusal


def applied(folder, text, encoding="utf-8"):
    (folder / "sites.csv").write_text(text, encoding)
    feeder, notes = apply_site_table(model("regulated"), folder / "sites.csv")
    return {site.id: site for site in feeder.sites}, notes


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("site,kva,meter_id\nb1,7.5,007\n", "utf-8"),
        ("PV register\r\n\r\nSite ID;kVA;Meter ID\r\n;;\r\nLoad.B1;7,5;007\r\n", "utf-8-sig"),
        ("meter\tsite\tInverter kVA\n007\t b1 \t7.5\n", "utf-16"),
    ],
)
def test_a_table_as_people_save_it(tmp_path, text, encoding):
    sites, notes = applied(tmp_path, text, encoding)
    assert (sites["b1"].inverter.kva, sites["b1"].meter_ids) == (7.5, ("007",))
    (note,) = notes  # of the other load at that bus
    assert note.endswith("or they count twice: 'b23'")
    assert sites["a"].inverter is None


@pytest.mark.parametrize("kva", ["1600.25", "1600,25", "1,600.25", "1.600,25", "1\xa0600,25"])
def test_numbers_that_can_be_read_one_way(tmp_path, kva):
    assert applied(tmp_path, f"site;kva\na;{kva}")[0]["a"].inverter.kva == 1600.25


def test_accents_padding_and_a_repeated_header_make_no_new_site(tmp_path):
    feeder = parse_feeder(fork(sites=[{"id": "caf\u00e9", "bus": "b"}]))
    (tmp_path / "sites.csv").write_text("site,bus,kva\nCafe\u0301\0,b,5\nsite,bus,kva\n", "utf-8")
    (site,) = apply_site_table(feeder, tmp_path / "sites.csv")[0].sites
    assert (site.id, site.inverter.kva) == ("caf\u00e9", 5)


def test_a_row_with_a_bus_adds_a_site(tmp_path):
    sites, notes = applied(tmp_path, "site,bus,kva,owner\nfield,C,500,x\nshed,b.3,5,y\n")
    assert (sites["field"].connection.phases, sites["shed"].connection.phases) == ((1, 2, 3), (3,))
    assert notes == ["sites.csv: these columns are not used: owner"]


def test_every_faulty_row_is_named(tmp_path):
    rows = 'site,kva,bus\nzz,5\na,big\nb1,-5\nc,"1,500"\nnew,5,zz\nd,5\nd,6\n'
    message = refusal(applied, tmp_path, rows)
    for fault in (
        "line 2: unknown site 'zz'",
        "line 3: kva 'big' is not a number",
        "line 4: kva: Input should be greater than 0",
        "line 5: kva '1,500' could be read two ways",
        "line 6: unknown bus 'zz'",
        "line 8: an earlier row gives site 'd' another kva",
    ):
        assert fault in message


def test_one_meter_cannot_serve_two_buses(tmp_path):
    assert "duplicate meter id 'm'" in refusal(applied, tmp_path, "site,meter_id\na,m\nc,m\n")


def test_a_table_needs_a_header_and_rows(tmp_path):
    assert "no rows" in refusal(applied, tmp_path, "site,kva\n,\n")
    assert "needs a header" in refusal(applied, tmp_path, "a,5\n")


def test_a_larger_pv_share_keeps_the_sites_of_a_smaller():
    few, many = (add_inverters(model("regulated"), share).inverters for share in (0.4, 0.8))
    assert (len(few), len(many)) == (2, 4)
    assert few.items() <= many.items()
    assert add_inverters(model("regulated")).inverters["a"].kva == 660
    assert "from 0 to 1" in refusal(add_inverters, model("regulated"), 30)


def test_inverters_without_an_agent(tmp_path):
    sites, notes = applied(
        tmp_path,
        "site,kva,agent,curve,inverter_power_factor,excitation,power_factor\n"
        "a,10,,Default,,,\nb1,10,no,,0.8,absorb,0.9\nc,10,FALSE,,,,0.9\nd,10,yes,,,,\nb23,,no,,,,\n",
    )
    inverters = {name: site.inverter for name, site in sites.items() if site.inverter}
    assert {name: each.agent for name, each in inverters.items()} == {
        "a": False,
        "b1": False,
        "c": False,
        "d": True,
    }
    kvar = [inverters[name].own_kvar(1.08, 4.0) for name in ("a", "b1", "c")]
    assert kvar == pytest.approx([-4.4, -3.0, 0.0])
    assert sites["b1"].power_factor == sites["c"].power_factor == 0.9
    (note,) = notes
    assert "power_factor is the load's" in note
    assert note.endswith("at: 'c'")


def test_a_later_table_replaces_what_an_inverter_does_and_keeps_the_rest(tmp_path):
    feeder, path = model("regulated"), tmp_path / "sites.csv"
    for table, expected in (
        ("site,kva,curve\na,10,default", Inverter(kva=10, agent=False, curve="default")),
        ("site,kva,agent\na,20,no", Inverter(kva=20, agent=False, curve="default")),
        ("site,inverter_pf\na,1", Inverter(kva=20, agent=False, power_factor=1)),
        ("site,agent\na,yes", Inverter(kva=20)),
    ):
        path.write_text(table)
        feeder, _ = apply_site_table(feeder, path)
        assert feeder.inverters == {"a": expected}


@pytest.mark.parametrize(
    ("columns", "cells", "message"),
    [
        ("kva", "NaN", "kva 'NaN' is not a number"),
        ("kva,agent", "5,maybe", "agent 'maybe' is not yes or no"),
        ("kva,curve", "5,tuned", "curve 'tuned' is not default"),
        ("kva,agent,curve", "5,yes,default", "only an inverter with agent: false"),
        ("kva,curve,inverter_power_factor", "5,default,1", "an inverter runs a curve or a"),
        ("kva,inverter_power_factor", "5,0.9", "a power_factor needs an excitation"),
        ("kva,inverter_power_factor", "5,-0.9", "inverter_power_factor must be above 0"),
        ("kva,power_factor,excitation", "5,0.9,absorb", "an excitation needs an inverter_power"),
        ("curve", "default", "the site has no inverter: give its kva"),
    ],
)
def test_an_inverter_that_is_unclear_is_refused(tmp_path, columns, cells, message):
    assert f"line 2: {message}" in refusal(applied, tmp_path, f"site,{columns}\na,{cells}\n")
