"""Expected values come from the papers, and from DOP853 at 1e-12."""

import csv
from pathlib import Path

import pytest
from pytest import approx

pytestmark = pytest.mark.slow


def column(table, case, key):
    return [row[key] for row in table["rows"] if row["case"] == case]


def test_one_paper_gives_a_page_a_table_and_a_figure(psp):
    outcome = psp("reproduce", "--only", "mosashvili", "--out", "out")
    assert outcome.status == 0
    assert "burn's length" in outcome.out
    names = {"index.html", "mosashvili-switching.csv", "mosashvili-landing.png"}
    assert {path.name for path in Path("out").iterdir()} == names
    rows = list(csv.DictReader(Path("out/mosashvili-switching.csv").read_text().splitlines()))
    assert [float(row["ours"]) for row in rows] == approx([11.8892284, 26.5494817, 38.43871])
    assert [float(row["difference"]) for row in rows] == approx([0, 0, 11.8892], abs=1e-4)
    page = Path("out/index.html").read_text(encoding="utf-8")
    assert page.count("<img") == page.count('src="data:image/png') == 1


def test_the_main_paper(psp, no_evidence):
    found = psp("reproduce", "--only", "pourbaghi", "--search-seconds", 0.5, "--jobs", 1, "--json")
    tables = found.json["papers"]["pourbaghi"]
    touchdown, contact = (column(tables[n], "closed", "ours") for n in ("touchdown", "contact"))
    assert touchdown == approx([996.7, 51.97, 0.067, -4.9857], abs=0.01)
    assert contact == approx([1007.206, -25.687, -4.955], abs=0.01)
    assert column(tables["steps"], "iteration 822", "ours") == approx([150.121], abs=0.01)
    spread = {row["case"]: row["h (m)"] for row in tables["noise-spread"]["rows"]}
    assert spread["open, 5 %"] > 20 * spread["closed, 5 %"]
    assert len({row["search"] for row in tables["our-steps"]["rows"]}) == 4


@pytest.mark.parametrize(
    ("arguments", "said"),
    [(["--only", "shen"], "shan"), (["--search-seconds", "nan"], "--search-seconds")],
)
def test_bad_input_is_refused_before_anything_is_written(psp, arguments, said):
    outcome = psp("reproduce", *arguments)
    assert outcome.status == 2
    assert said in outcome.err
    assert not Path("runs").exists()


def test_a_folder_in_use_is_left_alone(psp):
    Path("out").mkdir()
    Path("out/index.html").write_text("mine")
    assert psp("reproduce", "--out", "out").status == 2
    assert Path("out/index.html").read_text() == "mine"
