"""What MkDocs adds to the pages: the README as the home page, the tutorial, the API reference and the navigation."""

import base64
import re
from pathlib import Path

import nbformat
from mkdocs.structure.files import File

import invdist

ROOT = Path(__file__).parent.parent
EXECUTED = ROOT / "build" / "tutorial.ipynb"  # With its outputs, from `make docs`.
RESULTS = [
    "invdist.wells.records.Well",
    "invdist.wells.records.Barrier",
    "invdist.estimate.Estimate",
    "invdist.landscape.sensitivity.result.Sensitivities",
    "invdist.scans.result.Scan",
    "invdist.checks.Verdict",
    "invdist.checks.Check",
    "invdist.density.marginals.Marginal",
]


def on_config(config):
    """The navigation follows the README's table of pages, and then lists any others."""
    rows = re.findall(r"^\| \[(.+?)\]\(docs/(\w+)\.\w+\)", _readme(), re.MULTILINE)
    others = sorted({path.stem for path in (ROOT / "docs").glob("*.md")} - {page for _, page in rows})
    rows += [(page.capitalize(), page) for page in others]
    config.nav = [{"Home": "index.md"}, *({title: f"{page}.md"} for title, page in rows), {"API reference": "api.md"}]


def on_files(files, config):
    pages = {"index.md": _readme().replace("](docs/", "]("), "api.md": _reference(), **_tutorial()}
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown, **_):
    """Links to the repository's other folders lead nowhere in the site, and become plain text."""
    return re.sub(r"\[([^\]]+)\]\(\.\./[^)]*\)", r"\1", markdown).replace("](tutorial.ipynb)", "](tutorial.md)")


def _readme():
    return (ROOT / "README.md").read_text(encoding="utf-8")


def _reference():
    public = [getattr(invdist, name) for name in invdist.__all__]
    public.sort(key=lambda member: (isinstance(member, type), getattr(member, "__module__", "") == "invdist.errors"))
    paths = [f"{member.__module__}.{member.__name__}" for member in public]
    introduction = "# API reference\n\nFirst what `import invdist` offers, and then the results that it returns."
    return "\n\n".join([introduction, *map(_entry, dict.fromkeys([*paths, *RESULTS]))])


def _entry(path):
    """Users make systems and data themselves, and are handed the rest, whose constructors are left out."""
    is_made = re.search(r"\.(System|Trajectories|Snapshots)$", path)
    return f"::: {path}\n    options:\n      merge_init_into_class: {str(bool(is_made)).lower()}"


def _tutorial():
    """The notebook as a page, and its pictures, by their file names."""
    notebook = nbformat.read(EXECUTED if EXECUTED.exists() else ROOT / "docs" / "tutorial.ipynb", 4)
    parts, pictures = [], {}
    for cell in notebook.cells:
        parts.append(cell.source if cell.cell_type == "markdown" else f"```python\n{cell.source}\n```")
        for data in (output.data for output in cell.get("outputs", []) if "data" in output):
            if "image/png" in data:
                name = f"pictures/tutorial_{len(pictures)}.png"
                pictures[name] = base64.b64decode(data["image/png"])
                parts.append(f"![The figure that this cell draws]({name})")
            else:
                parts.append(data.get("text/html") or f"```text\n{data['text/plain']}\n```")
    parts.append('<a href="tutorial.ipynb" download>Download this page as a notebook.</a>')
    return {"tutorial.md": "\n\n".join(parts), **pictures}
