"""The shape of the project: its public interface, its rooms and its docs."""

import ast
import importlib
import inspect
import re
from pathlib import Path

import pytest

import fastkr

ROOT, PACKAGE = Path(__file__).parent.parent, Path(fastkr.__file__).parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ROOMS = [
    "_version _checks _inputs",
    "backends",
    "geometry kernels",
    "problem solvers imaging",
    "plan fit engine uncertainty records storage",
    "api scan stream tuning edges filtered centering diagnostics phantoms",
    "volume io prep",
    "cli",
    "__init__ __main__",
]
FLOOR = {name: floor for floor, room in enumerate(ROOMS) for name in room.split()}


def public_objects():
    modules = [fastkr, *(importlib.import_module(f"fastkr.{name}") for name in fastkr._SUBMODULES)]
    for module in modules:
        for name in sorted(set(module.__all__) - {"__version__"}):
            value = getattr(module, name)
            yield f"{module.__name__}.{name}", value
            if inspect.isclass(value):
                for member in sorted(m for m in dir(value) if not m.startswith("_")):
                    yield f"{module.__name__}.{name}.{member}", getattr(value, member)


def signature(value):
    if not callable(value) or value is fastkr.Fit:  # only plans make fits
        return ""
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()]
    return str(inspect.Signature(bare))


def interface():
    from fastkr.cli.arguments import build_parser

    lines = [name + signature(value) for name, value in public_objects()]
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        lines += [f"fastkr {command} {flag}" for flag in sorted(parser._option_string_actions)]
    return lines


def test_public_names_and_signatures_are_pinned():
    assert interface() == (ROOT / "tests" / "interface.txt").read_text().splitlines()


def test_every_public_function_documents_each_argument():
    for name, value in public_objects():
        if callable(value) and name != "fastkr.Fit":  # only plans make fits
            text = inspect.getdoc(value)
            assert text, name
            arguments = set(inspect.signature(value).parameters) - {"self"}
            assert not {a for a in arguments if not re.search(rf"\b{a}\b", text)}, name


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
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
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
