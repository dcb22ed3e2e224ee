"""The manual's examples run, its links lead somewhere, and it names every key."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

import kinpde.sweep.members  # noqa: F401  (defines the last Section)
from kinpde.core.section import Section
from kinpde.schemes import all_recipe_keys
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", ROOT / "results/README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """Blocks marked `bash` need a cluster or an install, and are not run."""
    return re.findall(
        r"^```(sh|python|toml|csv)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M
    )


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page.parent.name == "docs" and blocks(page)],
    ids=lambda page: page.name,
)
def test_examples_run(page):
    names = {}
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    }
    for language, text in blocks(page):
        if language == "python":
            exec(text, names)
        elif language == "sh":
            done = subprocess.run(
                ["bash", "-euc", text], env=environment, capture_output=True, text=True
            )
            assert (done.returncode, done.stderr) == (0, "")
        else:
            Path(text.split()[1]).write_text(text, encoding="utf-8")


def test_the_notebook_runs():
    book, names = nbformat.read(ROOT / "docs/tutorial.ipynb", 4), {}
    nbformat.validate(book)
    for cell in book.cells:
        if cell.cell_type == "code":
            exec(cell.source, names)
    assert names["fish"].attrs["read"].startswith("3 agents")


@pytest.mark.parametrize("name", ["reference", "support"])
def test_a_generated_page_is_up_to_date(name):
    written = runpy.run_path(ROOT / f"docs/{name}.py")["page"]()
    assert written == (ROOT / f"docs/{name}.md").read_text(encoding="utf-8")


def test_the_manual_lists_exactly_the_codes_that_notices_have():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "kinpde").rglob("*.py"))
    in_use = re.findall(r'NoticeText\(\s*"(\w+)"(?: if .* else "(\w+)")?', source)
    listed = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/notices.md").read_text("utf-8"), re.M)
    assert set(listed) == {code for codes in in_use for code in codes if code}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, _, anchor in re.findall(
        r"\]\(([^)#]+)(#([^)]+))?\)", page.read_text(encoding="utf-8")
    ):
        assert (page.parent / target).exists()
        if anchor:
            titles = re.findall(
                r"^#+ (.*)", (page.parent / target).read_text(encoding="utf-8"), re.M
            )
            assert anchor in [
                re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles
            ]


def test_every_key_is_documented():
    def keys(kind):
        return {*kind.known_keys(), *(key for sub in kind.__subclasses__() for key in keys(sub))}

    text = (ROOT / "docs/cases.md").read_text(encoding="utf-8")
    documented = {
        word for code in re.findall(r"`(.+?)`", text) for word in re.findall(r"\w+", code)
    }
    assert (all_recipe_keys() | keys(Section)) - documented == set()


def test_the_gallery_is_small():
    assert 0 < sum(path.stat().st_size for path in (ROOT / "results").glob("*.png")) < 5e6
