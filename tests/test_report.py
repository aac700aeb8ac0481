import os
import re
import shutil
import subprocess

import pytest
from cases import populationsim_project

HOSTILE = "<img src=x onerror=document.title='run'>"


@pytest.fixture
def page(cli, tmp_path):
    controls = [
        "num_hh,TAZ,households,1e9,HH,households.WGTP > 0",
        f"{HOSTILE},TAZ,households,1,KIDS,households.NP == 9",
    ]
    tables = {"geo_cross_walk": "TAZ,PUMA,REGION\n</svg><b>,1,1\n", "TAZ_control_data": "TAZ,HH,KIDS\n</svg><b>,10,3\n"}
    assert cli("run", populationsim_project(tmp_path / "p", tables, controls), "--out", tmp_path / "out")[0] == 0
    return tmp_path / "out/report.html"


def test_the_page_opens_with_its_verdict_and_needs_nothing_else(page):
    html = page.read_text()
    assert html.index("1 of 2 target cells are met") < html.index("<h2>") and "No method could" in html
    assert not re.search(r"<(script|link|img|b)\b", html) and not re.search(r"https?://(?!www\.w3\.org/2000/svg)", html)


def test_a_browser_shows_labels_as_text(page, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if browser is None:
        pytest.skip("no Chromium on the PATH")
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync"
    )
    as_root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        browser,
        *flags.split(),
        *as_root,
        f"--user-data-dir={tmp_path / 'profile'}",
        "--dump-dom",
        page.as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert "<title>Population synthesis: p</title>" in dom and "&lt;img src=x" in dom and "<img" not in dom
    assert re.findall(r"<h2>(.*?)</h2>", dom) == [
        "Fit by control and level", "Target against result", "Worst zones", "Expansion factors", "What rounding cost",
        "Convergence", "Warnings",
    ]  # fmt: skip
    assert dom.count("<svg") == dom.count("</svg>") >= 3
