"""The manual against the code, and the direction of imports."""

import ast
import importlib.util
import pathlib
import re

import pytest

import jaxnsd
from docs import generate

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

# What each package may import, besides itself.
LAYERS = {
    "_program": set(),
    "_kinks": {"_program"},
    "_clarke": {"_program"},
    "_abs_normal": {"_program", "_kinks"},
    "_interval": {"_program", "_kinks"},
    "_slope": {"_program", "_kinks", "_interval"},
    "_precise": {"_program", "_kinks", "_interval"},
    "_solve": {"_program", "_abs_normal"},
    "_search": {"_program", "_kinks", "_interval", "_slope", "_precise"},
}


@pytest.mark.parametrize("page", generate.PAGES)
def test_generated_pages_are_current(page):
    assert (ROOT / "docs" / page).read_text() == generate.PAGES[page](), "run docs/generate.py"


def test_reference_lists_every_public_name():
    assert sorted(" ".join(generate.SECTIONS.values()).split()) == sorted(jaxnsd.__all__)


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    links = lambda page: re.findall(r"\]\((?!http)([^)#]+)[^)]*\)", page.read_text())
    assert [(p.name, x) for p in PAGES for x in links(p) if not (p.parent / x).exists()] == []
    assert {f"docs/{page.name}" for page in PAGES[1:]} <= set(links(PAGES[0]))


def imported_modules(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield importlib.util.resolve_name("." * node.level + (node.module or ""), package)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_one_way_and_avoid_the_internals_of_jax():
    wrong = []
    for path in ROOT.glob("jaxnsd/*/**/*.py"):
        layer = path.relative_to(ROOT).parts[1]
        allowed = tuple(f"jaxnsd.{name}" for name in {layer, *LAYERS[layer]})
        for module in imported_modules(path):
            is_upward = module.startswith("jaxnsd") and not module.startswith(allowed)
            if is_upward or module.startswith("jax._src"):
                wrong.append((str(path.relative_to(ROOT)), module))
    assert wrong == []
