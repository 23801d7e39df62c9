"""The manual's examples run, and its links lead somewhere."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

import kernelvar

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


def shell(script):
    done = subprocess.run(["bash", "-ec", script], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page_and_its_commands_exist():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
    commands = re.findall(r"^make (\w+)", blocks("README.md", "sh")[0], re.M)
    plans = [shell(f"make -C '{ROOT}' --dry-run {command}") for command in commands]
    assert "kernelvar-lab demo" in plans[0]
    assert "pytest" in plans[1]


def test_the_python_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/python.md").read_text()
    shell(re.search(r"`(kernelvar-lab generate .*?)`", page)[1])
    names = {}
    exec(blocks("docs/python.md", "python")[0], names)
    assert kernelvar.read_design("rules.json") == names["design"]
    assert abs(names["result"].scores["rules"].gap_percent) < 1
    assert [name for name in kernelvar.__all__ if f"`{name}" not in page] == []


def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "tests/kernelvar/grid/models/services.dss", "Master.dss")
    Path("sites.csv").write_text(blocks("docs/tutorial.md", "csv")[0])
    for script in blocks("docs/tutorial.md", "sh"):
        if "meters.csv" in script and not Path("meters.csv").exists():
            shell("kernelvar-lab generate feeder.json --days 2 -o meters.csv")
        output = shell(script)
    assert "Line to add" in output
    assert "rules-local" in Path("report.html").read_text()
