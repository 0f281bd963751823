"""A table's text stays text in every format."""

import csv
import io
import re

import markdown
import pytest

from invdist.tabular import Spread, Table

AWKWARD = ["a|b", "<b>x</b> &amp;", "*a* _b_ `c` [d](e) k_1", r"50% $x^2$ \input{f} #1 ~", 'one, "two"']


@pytest.mark.parametrize("text", AWKWARD)
def test_csv_and_latex_keep_a_cell_whole(text):
    table = Table(["name", "error"], [[text, Spread(0.25, 0.5)]], [f"failed:\n{text}"])
    assert list(csv.reader(io.StringIO(table.csv()))) == [["name", "error_mean", "error_std"], [text, "0.25", "0.5"]]
    *_, row, _, _, note = table.latex().splitlines()
    cell, spread = row.split(" & ")
    assert spread == r"0.250 $\pm$ 0.5 \\" and note.startswith("%")
    assert not set(re.sub(r"\\[&%$#_{}]|\\text[a-z]+\{\}", "", cell)) & set("&%$#_\\^~<>|")


@pytest.mark.parametrize("text", AWKWARD)
def test_markdown_renders_no_markup_from_a_cell(text):
    page = markdown.markdown(Table(["a", "b"], [[text, "end"]]).markdown(), extensions=["tables"])
    first, second = re.findall("<td>(.*)</td>", page)
    assert "<" not in first and second == "end"


def test_a_spreadsheet_is_given_no_formula():
    assert Table(["a", "b"], [["=1+1", "-0.5"]]).csv().splitlines()[1] == "'=1+1,-0.5"
