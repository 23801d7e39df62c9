import pytest

from kernelvar._grid.attach import add_inverters
from kernelvar._grid.site_table import apply_site_table
from tests.kernelvar.grid.support import model, refusal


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
    assert (sites["b1"].inverter.kva, sites["b1"].meter_ids, notes) == (7.5, ("007",), [])
    assert sites["a"].inverter is None


@pytest.mark.parametrize("kva", ["1600.25", "1600,25", "1,600.25", "1.600,25", "1\xa0600,25"])
def test_numbers_that_can_be_read_one_way(tmp_path, kva):
    assert applied(tmp_path, f"site;kva\na;{kva}")[0]["a"].inverter.kva == 1600.25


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


def test_one_meter_cannot_serve_two_sites(tmp_path):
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
