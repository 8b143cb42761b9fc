"""The shape of the project: its rooms and its docs."""

import ast
import re
from pathlib import Path

import pytest

import fastkr

ROOT, PACKAGE = Path(__file__).parent.parent, Path(fastkr.__file__).parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RELEASED_PAGES = sorted((ROOT / "tests" / "released").glob("*.txt"))
ROOMS = [
    "_version _checks _inputs options",
    "backends",
    "geometry kernels",
    "solvers imaging",
    "core saved",
    "priors tuning",
    "io prep",
    "api recipe",
    "volume",
    "cli",
    "__init__ __main__ diagnostics edges phantoms",
]
FLOOR = {name: floor for floor, room in enumerate(ROOMS) for name in room.split()}


def test_imports_run_one_way_through_the_rooms():
    for path in PACKAGE.rglob("*.py"):
        own = FLOOR[path.relative_to(PACKAGE).parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, path
                names = [f"{node.module}.{alias.name}" for alias in node.names]
            for package, room, *_ in (f"{name}.__init__".split(".") for name in names):
                if package == "fastkr":
                    assert FLOOR.get(room, len(ROOMS) - 1) <= own, (path, room)


def test_package_is_marked_as_typed():
    assert (PACKAGE / "py.typed").exists()


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page",
    # A released page that still has the same examples is run once.
    {tuple(examples(page)): page for page in RELEASED_PAGES + PAGES if examples(page)}.values(),
    ids=lambda page: page.name,
)
def test_examples_in_the_docs_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), scope)
    assert len(scope) > 1


def test_links_in_the_docs_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(
            r"\]\(([\w./-]*)(?:#([^)]*))?\)", page.read_text(encoding="utf-8")
        ):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
                ], (page.name, anchor)
