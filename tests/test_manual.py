"""The tutorial runs, and the site builds."""

import os
import subprocess
import sys

import nbformat
from nbclient import NotebookClient
from places import ROOT

import invdist


def test_the_tutorial_gives_its_figures_and_tables(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", 4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute(
        env=os.environ | {"PYTHONPATH": str(ROOT)}
    )
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    shown = [output.data for output in outputs if "data" in output]
    figures = {path.stem for path in (tmp_path / "results").glob("*.pdf")}
    assert figures == {"surface", "map", "network", "states", "sensitivities", "scan"}
    assert sum("image/png" in data for data in shown) == len(figures)
    assert sum("<table>" in data.get("text/html", "") for data in shown) >= 4
    land = invdist.load(tmp_path / "results")
    assert land.verdict.trusted and land.has_rates
    stemness, fate = land.wells()[land.well_number("stem")].position
    assert stemness > 1 > fate


def test_the_site_has_every_page_and_the_whole_interface(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    home, reference = ((tmp_path / name).read_text(encoding="utf-8") for name in ("index.html", "api.html"))
    assert [page.name for page in (ROOT / "docs").glob("*.md") if f'href="{page.stem}.html"' not in home] == []
    for name in (*invdist.__all__, "Landscape.passage_time", "Landscape.potential", "Landscape.plot"):
        assert f'.{name}"' in reference
