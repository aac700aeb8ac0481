import json
import re
import shutil
import sys

import pandas as pd
import pyogrio.raw
import pytest
from cases import populationsim_project
from playwright.sync_api import expect, sync_playwright

import popopt as po
from popopt.report import explorer

HOSTILE = "<img src=x onerror=document.title='run'>"
QUIET = "--disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync"
CLIPPED = """[...document.querySelectorAll("figure svg text")].filter((text) => {
    const own = text.getBoundingClientRect(), chart = text.ownerSVGElement.getBoundingClientRect();
    return own.left < chart.left - 1 || own.right > chart.right + 1
        || own.top < chart.top - 1 || own.bottom > chart.bottom + 1;
}).map((text) => text.textContent)"""


@pytest.fixture
def hostile(cli, tmp_path):
    controls = [
        "num_hh,TAZ,households,1e9,HH,households.WGTP > 0",
        f"{HOSTILE} {'WIDE_' * 14},TAZ,households,1,KIDS,households.NP == 9",
    ]
    tables = {"geo_cross_walk": "TAZ,PUMA,REGION\n</svg><b>,1,1\n", "TAZ_control_data": "TAZ,HH,KIDS\n</svg><b>,10,3\n"}
    assert cli("run", populationsim_project(tmp_path / "p", tables, controls), "--out", tmp_path / "out")[0] == 0
    return tmp_path / "out/report.html"


@pytest.fixture
def opened():
    """Opens a report in a browser that may fetch nothing else."""
    path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if path is None:
        pytest.skip("no Chromium on the PATH")
    with sync_playwright() as playwright:
        browser, faults = playwright.chromium.launch(executable_path=path, args=QUIET.split()), []

        def opened(report, width=1100):
            page = browser.new_page(viewport={"width": width, "height": 900}, offline=True)
            page.on("pageerror", faults.append)
            page.on("console", faults.append)
            page.goto(report.as_uri())
            expect(page.locator("#explorer.ready")).to_be_attached(timeout=30_000)
            return page

        yield opened
        browser.close()
    assert not faults


def text_of(path):
    html = re.sub(r"<(style|svg|script)\b.*?</\1>", "", path.read_text("utf-8"), flags=re.DOTALL)
    return " ".join(re.sub(r"<[^>]+>", " ", html).split())


def test_the_page_opens_with_its_verdict_and_needs_nothing_else(hostile):
    html = hostile.read_text("utf-8")
    assert html.index("1 of 2 target cells are met") < html.index("<h2>") and "No method could" in html
    assert not re.search(r"<(link|img|b)\b", html) and not re.search(r"https?://(?!www\.w3\.org/2000/svg)", html)
    assert html.count("<script") == 1 and "script-src 'sha256-" in html


def test_labels_stay_text_and_whole_on_a_phone(hostile, opened):
    page = opened(hostile, 390)
    page.fill("[data-part=search]", "</svg>")
    assert page.inner_text("[data-part=zone] h3") == "TAZ </svg><b>" and HOSTILE in page.inner_text("[data-part=zone]")
    assert page.title() == "Population synthesis: p" and not page.locator("img, b").count()
    assert page.evaluate("document.documentElement.scrollWidth") == 390 and page.evaluate(CLIPPED) == []
    assert "WIDE_" * 14 in "".join(page.locator("figure svg text").all_text_contents())


def test_the_map_and_the_look_up_show_the_fit(town, tmp_path, opened):
    totals = pd.read_csv(town / "data/zone_totals.csv")
    totals.loc[totals["zone"] == 108, "persons"] = 5000  # far out of reach
    totals.to_csv(town / "data/zone_totals.csv", index=False)
    fit = (
        po.load_project(town)
        .run(tmp_path / "out", method="entropy")
        .population.residuals.set_index(["control", "zone"])
    )
    page = opened(tmp_path / "out/report.html")
    shapes = page.locator("[data-part=map] path")

    def fills():
        return [shapes.nth(zone).get_attribute("fill") for zone in range(24)]

    def row(name):
        cells = page.locator("[data-part=zone] tr", has=page.get_by_text(name, exact=True)).locator("td")
        return [float(text.replace(",", "")) for text in cells.all_inner_texts()[1:4]]

    assert fills()[7] == "#942f1a" and fills()[23] == "#f3f1ec"
    shapes.nth(7).click()
    result = fit["result"]["persons"][lambda own: own.index.astype(str) == "108"].item()
    assert page.inner_text("[data-part=zone] h3") == "zone 108" and row("persons") == [5000, result, result - 5000]
    page.select_option("[data-part=control]", label="households")
    assert fills()[totals["households"].idxmax()] == "#174a70" and fills()[totals["households"].idxmin()] == "#eaf1f7"
    page.fill("[data-part=search]", "tract 2")
    assert row("households")[:2] == [totals["households"][3:6].sum()] * 2
    page.fill("[data-part=search]", "999")
    assert "No zone" in page.inner_text("[data-part=matches]")
    before = shapes.first.bounding_box()["width"]
    page.click("[data-part=in]")
    assert shapes.first.bounding_box()["width"] == pytest.approx(2 * before, rel=0.1)
    page.set_viewport_size({"width": 720, "height": 1000})
    page.emulate_media(media="print")
    assert page.evaluate("document.documentElement.scrollWidth") == 720 and page.evaluate(CLIPPED) == []
    assert shapes.first.is_visible() and not page.locator("[data-part=search]").is_visible()


def test_with_too_many_cells_the_look_up_stops_at_a_coarser_level(town, tmp_path, opened, monkeypatch):
    monkeypatch.setattr(explorer, "_MOST_CELLS", 150)
    po.load_project(town).run(tmp_path / "out")
    page = opened(tmp_path / "out/report.html")
    page.fill("[data-part=search]", "tract 1")
    households = pd.read_csv(town / "data/zone_totals.csv")["households"][:3].sum()
    assert f"households\t{households:,}" in page.inner_text(
        "[data-part=zone]"
    ) and "too many of zone" in page.inner_text("body")


@pytest.mark.parametrize(
    ("wanted", "grade", "words"),
    [(1001, "good", "A close fit"), (1050, "fair", "renters is 4.8% off"), (2000, "poor", "renters is 50.0% off")],
)
def test_the_verdict_goes_by_the_size_of_the_miss(tmp_path, wanted, grade, words):
    sample = po.Sample(pd.DataFrame({"rents": [0, 1]}))
    problem = po.Problem(sample, targets=[po.Target(1000), po.Target(wanted, where="rents == 1", name="renters")])
    problem.solve().round().write_report(tmp_path / "r.html")
    assert f'class="verdict {grade}"' in (tmp_path / "r.html").read_text("utf-8") and words in text_of(
        tmp_path / "r.html"
    )


def test_misses_that_all_go_one_way_are_no_close_fit_though_each_is_inside_its_margin(tmp_path):
    zones = pd.DataFrame({"zone": range(100)})
    persons = po.Target(pd.Series(120, range(100)), "zone", sum="size", standard_error=15, name="persons")
    targets = [po.Target(pd.Series(100, range(100)), "zone"), persons]
    problem = po.Problem(po.Sample(pd.DataFrame({"size": [1, 1]})), po.Geography(zones), targets)
    problem.solve().write_report(tmp_path / "r.html")
    assert "A poor fit: persons is 16.7% off" in text_of(tmp_path / "r.html")


def test_a_comparison_names_a_tie_and_grades_nothing(cli, town, tmp_path):
    said = cli("compare", town, "--out", tmp_path / "o", "--methods", "entropy,reconciled", "--roundings", "none")[1]
    assert "entropy, reconciled, each with a weighted miss of 0" in text_of(tmp_path / "o/report.html")
    assert 'class="verdict ungraded"' in (tmp_path / "o/report.html").read_text("utf-8") and "`output`" not in said


def test_a_client_sees_the_date_the_persons_the_tolerances_and_the_changes(town, tmp_path):
    totals = pd.read_csv(town / "data/zone_totals.csv")
    totals.assign(size_1=totals["size_1"] + 10).to_csv(town / "data/zone_totals.csv", index=False)
    result = po.load_project(town).run(tmp_path / "out", method="entropy", harmonise="ranking")
    text, changes = text_of(tmp_path / "out/report.html"), pd.read_csv(tmp_path / "out/changes.csv")
    assert re.search(r"A small town\..* Made on 20\d\d-\d\d-\d\d", text) and "interval ±15.1" in text
    assert f"Persons {len(result.population.persons):,}" in text
    own = changes[changes["control"] == "size[1]"]
    assert re.search(rf"What preparation changed.*size\[1\] zone {len(own)} {own['target'].sum():,.0f} ", text)


@pytest.mark.parametrize("name", ["zones.gpkg", "zones.shp"])
def test_outlines_in_other_formats_and_under_other_ids_give_the_same_map(town, name):
    expected = po.load_project(town).output.outlines.paths
    about, _, shapes, (ids,) = pyogrio.raw.read(town / "data/outlines.geojson")
    fields = {"FID_1": ids - 100, "TAZ": pd.Series(ids).map("{:05d}".format).to_numpy(object)}
    pyogrio.raw.write(
        town / "data" / name, shapes, [*fields.values()], [*fields], geometry_type="Polygon", crs=about["crs"]
    )
    (town / "popopt.yaml").write_text((town / "popopt.yaml").read_text().replace("outlines.geojson", name))
    outlines = po.load_project(town).output.outlines
    starts = [[path.partition("l")[0] for path in paths.values()] for paths in (outlines.paths, expected)]
    assert outlines.level == "zone" and starts[0] == starts[1]


def test_missing_outlines_and_missing_libraries_are_named(town, monkeypatch):
    content = json.loads((town / "data/outlines.geojson").read_text())
    (town / "data/outlines.geojson").write_text(json.dumps(content | {"features": content["features"][1:]}))
    assert "no outline of zone 101" in po.load_project(town).warnings[0]
    monkeypatch.setitem(sys.modules, "shapely", None)
    assert "extra `maps`" in po.load_project(town).warnings[0]


def test_a_result_with_no_miss_has_the_best_g2():
    sample = po.Sample(pd.DataFrame({"rents": [0, 1]}))
    problem = po.Problem(sample, targets=[po.Target({0: 10, 1: 20}, by="rents")])
    exact, surplus = (
        po.score(problem, pd.DataFrame({"seed_household_id": [0, 1], "weight": own})) for own in ([10, 20], [20, 20])
    )
    assert exact["g2"] == 0 and surplus["g2"] == pytest.approx(2 * (10 - 10 * 0.693147), rel=1e-5)
