"""The manual against the code, and the direction of imports."""

import ast
import graphlib
import importlib
import pathlib
import re
import subprocess
import sys

import pytest

import jaxnsd
from docs import generate
from tests.mutate import FAULTS

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

# What each package may import, besides itself.
_BASE = {"_floats", "_program", "_operations"}
_BOUNDS = {*_BASE, "_kinks", "_interval"}
LAYERS = {
    "_floats": set(),
    "_program": set(),
    "_operations": {"_floats", "_program"},
    "_kinks": _BASE,
    "_clarke": {*_BASE, "_kinks"},
    "_abs_normal": {*_BASE, "_kinks"},
    "_sparsity": {*_BASE, "_kinks"},
    "_solve": {"_program", "_abs_normal", "_clarke", "_sparsity"},
    "_interval": {*_BASE, "_kinks"},
    "_selfcheck": _BOUNDS,
    "_derivatives": _BOUNDS,
    "_contract": {*_BOUNDS, "_derivatives"},
    "_linear": {*_BOUNDS, "_derivatives"},
    "_jacobians": {*_BOUNDS, "_derivatives", "_linear", "_sparsity"},
    "_slope": {*_BOUNDS, "_derivatives", "_linear"},
    "_precise": {*_BOUNDS, "_derivatives"},
    "_search": {
        *_BOUNDS,
        "_solve",
        "_sparsity",
        "_derivatives",
        "_jacobians",
        "_contract",
        "_linear",
        "_slope",
        "_precise",
        "_clarke",
    },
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


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_of(path): path for path in ROOT.glob("jaxnsd/*/**/*.py")}
package_of = lambda module: module.split(".")[1]


def imports(module):
    """Each `(module, name)` that a module imports, also inside functions."""
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from ((node.module, alias.name) for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from ((alias.name, None) for alias in node.names)


def between_packages():
    found = ((user, *pair) for user in MODULES for pair in imports(user))
    return [x for x in found if x[1] in MODULES and package_of(x[0]) != package_of(x[1])]


def test_imports_point_one_way():
    pairs = {(package_of(user), package_of(source)) for user, source, _ in between_packages()}
    assert {pair for pair in pairs if pair[1] not in LAYERS[pair[0]]} == set()
    assert [user for user in MODULES if any(m == "jaxnsd" for m, _ in imports(user))] == []


def test_a_package_is_used_through_its_init():
    """Except for the modules that import python-flint, which is optional."""
    exported = lambda source: getattr(importlib.import_module(source), "__all__", ())
    is_hub = lambda source: MODULES[source].name == "__init__.py"
    used = [x for x in between_packages() if not x[1].startswith("jaxnsd._precise.")]
    assert [x for x in used if not is_hub(x[1]) or x[2] not in exported(x[1])] == []


def test_no_modules_form_a_cycle():
    target = lambda source, name: f"{source}.{name}" if f"{source}.{name}" in MODULES else source
    graph = {user: {target(*x) for x in imports(user)} & MODULES.keys() for user in MODULES}
    assert len([*graphlib.TopologicalSorter(graph).static_order()]) == len(MODULES)
    by_name = re.compile(r"""(import_module|__import__)\(f?["']jaxnsd""")
    assert [name for name, path in MODULES.items() if by_name.search(path.read_text())] == []


def test_only_compat_knows_the_private_files_of_jax():
    found = [name for name, path in MODULES.items() if re.search(r"\b_src\b", path.read_text())]
    assert found == ["jaxnsd._program.compat"]
    assert not any(source.startswith("jax._src") for source, _ in imports(found[0]))


def test_the_extras_are_optional():
    hidden = "import sys; sys.modules.update(flint=None, matplotlib=None, optax=None, flax=None)"
    subprocess.run([sys.executable, "-c", f"{hidden}; import jaxnsd"], cwd=ROOT, check=True)


def test_each_deliberate_fault_still_fits_the_source():
    text = lambda fault: (ROOT / "jaxnsd" / fault.file).read_text()
    assert [name for name, fault in FAULTS.items() if text(fault).count(fault.old) != 1] == []
