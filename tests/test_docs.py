"""The code in the README, the docs and the examples runs, and their links lead somewhere."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

import popopt as po
from popopt.examples import write_example

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(python|sh|yaml)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_example("town", "town")
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
        elif language == "yaml":
            Path("town/shown.yaml").write_text(code)
            assert po.load_project("town/shown.yaml").prepared().solve().converged
        else:
            for arguments in re.findall(r"(?:^|bin/)popopt ([^&\n]*)", code, re.MULTILINE):
                code, *said = cli(*shlex.split(arguments))
                assert code == 0, said


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (path, anchor)


@pytest.mark.parametrize(
    ("script", "word"), [("researcher", "gentle"), ("modeller", "three_cars"), ("benchmarker", "hipf")]
)
def test_an_example_runs(script, word, capsys):
    runpy.run_path(ROOT / f"examples/{script}.py")
    assert word in capsys.readouterr().out
