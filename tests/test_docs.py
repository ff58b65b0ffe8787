"""The manual points only at what exists, and stays short."""

import re

import pytest

from tests.support.processes import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
OUTPUT_FOLDERS = "dist", "results"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists() and (not anchor or anchor in anchors(path)), f"{target}#{anchor}"


def test_the_architecture_page_names_files_that_exist():
    package = ROOT / "controller/bupu_controller"
    names = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/architecture.md").read_text())
    folders = ROOT, package, package / "placement"
    assert names and [name for name in names if not any((folder / name).exists() for folder in folders)] == []


def test_the_manual_has_at_most_25_000_words_beside_its_reference():
    words = {page.name: len(page.read_text().split()) for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]}
    assert sum(words.values()) <= 25_000, words


def test_the_readme_leads_to_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in (ROOT / "docs").glob("*.md") if f"(docs/{page.name})" not in readme] == []


def test_pages_that_source_and_configuration_name_exist():
    folders = [path for path in ROOT.iterdir() if not path.name.startswith(".") and path.name not in OUTPUT_FOLDERS]
    files = [*ROOT.iterdir(), *(path for folder in folders for path in folder.rglob("*"))]
    named = {
        (str(path.relative_to(ROOT)), page)
        for path in files
        if path.is_file() and "__pycache__" not in path.parts
        for page in re.findall(r"(?<![\w/])docs/[\w/-]+\.md", path.read_text(errors="ignore"))
    }
    assert named and sorted(pair for pair in named if not (ROOT / pair[1]).exists()) == []
