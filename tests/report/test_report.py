"""The report, its marginals on a circle, and the wells of a sweep."""

import ast
import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import torch
from exact_landscapes import exact_landscape

import invdist
from invdist import System
from invdist.checks import Check, Verdict
from invdist.notation import rounded, with_error
from invdist.report.page import report_page
from invdist.report.verdict import sentence

NAMES = ("</script><b>a", "b. c", "<!--<script>")
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
DRIVER = """<script>
const get = (id) => document.getElementById(id), canvas = document.querySelector("canvas"), seen = [];
const look = () => seen.push([canvas.getAttribute("aria-label"), canvas.toDataURL().length]);
const choose = (id, k) => { get(id).selectedIndex = k; get(id).dispatchEvent(new Event("change")); };
choose("across", 0); choose("up", 2); look(); get("swap").click(); look(); choose("scale", 1); look();
document.body.textContent = JSON.stringify(seen);
</script>"""


@pytest.fixture(scope="module")
def seam():
    """A von Mises angle whose peak lies on the seam, and two Gaussian variables."""
    domain = {"a": (0, 2 * np.pi), "y": (-2, 2), "z": (-2, 2)}
    system = System.from_equations({"a": "-sin(a)", "y": "-4*y", "z": "-4*z"}, domain=domain, periodic=["a"])
    centres = [[0.01, 0, 0], [6.27, 0, 0]]
    return exact_landscape(system, 0.1, lambda a, y, z: 2 * (y**2 + z**2) - torch.cos(a), centres, 0.35)


def page_of(land):
    metrics = {"solver": "fast", "seed": 0, "fit_seconds": 1, "problems": [], "notes": []}
    page = report_page("title", land, metrics, {}, "run")
    assert metrics["problems"] == []
    return page


def test_marginals_across_a_seam(seam):
    angle, principal = seam.marginal("a", bins=100), seam.marginal("PC1")
    exact = scipy.stats.vonmises(10)
    assert angle.frame[0] == pytest.approx([0, 2 * np.pi])
    assert np.abs(angle.smoothed() - exact.pdf(angle.centres[0])).max() < 0.08
    variance = np.average(principal.centres[0] ** 2, weights=principal.density)
    assert variance == pytest.approx(exact.expect(lambda a: a**2), rel=0.05)


def test_the_page_states_the_model_and_both_parts_of_a_verdict(seam, monkeypatch):
    checks = [Check.at_most("new", 0.1, 0.2, ""), Check("newer", 3, 8, False, "Record more.", "dynamics")]
    monkeypatch.setattr(seam, "verdict", Verdict(checks, 6))
    monkeypatch.setattr(seam, "about", {"equations": {"a": "-sin(a)"}, "version": "9.9"})
    page = page_of(seam)
    for text in ("da/dt = -sin(a)", "(periodic)", "invdist 9.9", "up to 6ε", "started from p", "invdist.load("):
        assert text in page
    assert "The density is trusted" in page and "The dynamics are not trusted" in page
    assert sentence(checks[0]).endswith("at most 0.2.") and sentence(checks[1]).endswith("at least 8.")
    assert rounded(-6.985e-06, 0.01) == "0"
    assert with_error(1.523e8, 4.2e6).replace("\u00a0", " ") == "(1.52 ± 0.04) × 10⁸"


@pytest.mark.skipif(CHROMIUM is None, reason="needs chromium")
def test_the_controls_choose_the_pair_in_a_browser(seam, monkeypatch, tmp_path):
    monkeypatch.setattr(seam, "names", NAMES)
    path = tmp_path / "report.html"
    path.write_text(page_of(seam).replace("</body>", DRIVER + "</body>"), encoding="utf-8")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    dom = subprocess.run([CHROMIUM, *flags, path.as_uri()], capture_output=True, encoding="utf-8", timeout=120).stdout
    labels, pictures = zip(*json.loads(html.unescape(re.search("<body>(.*?)</body>", dom, re.DOTALL)[1])), strict=True)
    a, _, z = NAMES
    assert labels == (f"density over {a} and {z}", f"density over {z} and {a}", f"landscape over {z} and {a}")
    assert len(set(pictures)) == 3


def test_every_check_has_a_plain_sentence():
    nodes = [n for path in Path(invdist.__file__).parent.rglob("*.py") for n in ast.walk(ast.parse(path.read_bytes()))]
    calls = [node for node in nodes if isinstance(node, ast.Call) and ast.unparse(node.func) == "Check.at_most"]
    assert len(calls) > 25 and all(len(call.args) + len(call.keywords) >= 5 for call in calls)
