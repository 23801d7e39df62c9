"""The manual's examples run, and its links lead somewhere."""

import re
import subprocess
import tomllib
from pathlib import Path

import pytest
import yaml

import kernelvar

ROOT = Path(__file__).parents[1]
DOCS = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "examples/README.md", *DOCS]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


def shell(script, **options):
    done = subprocess.run(["bash", "-ec", script], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page_and_its_commands_exist():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in DOCS if f"(docs/{page.name})" not in readme] == []
    commands = re.findall(r"^make (\w+)", blocks("README.md", "sh")[0], re.M)
    plans = {command: shell(f"make -C '{ROOT}' --dry-run {command}") for command in commands}
    assert "kernelvar-lab demo" in plans["demo"]
    assert "pytest" in plans["test"]


def test_the_citation_has_the_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == project["version"]


@pytest.mark.slow
def test_the_python_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/python.md").read_text()
    shell(re.search(r"`(kernelvar-lab generate .*?)`", page)[1])
    names = {}
    exec(blocks("docs/python.md", "python")[0], names)
    assert kernelvar.read_design("rules.json") == names["design"]
    assert abs(names["result"].scores["rules"].gap_percent) < 1


def test_the_python_page_has_every_public_name():
    page = (ROOT / "docs/python.md").read_text()
    assert [name for name in kernelvar.__all__ if f"`{name}" not in page] == []
