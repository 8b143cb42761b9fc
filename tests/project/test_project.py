"""The shape of the project: its rooms and its docs."""

import ast
import re
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import fastkr
from fastkr.geometry.table import GEOMETRIES
from fastkr.solvers.table import SOLVERS

ROOT, PACKAGE = Path(__file__).parents[2], Path(fastkr.__file__).parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
RELEASED_PAGES = sorted((ROOT / "tests" / "released").glob("*.txt"))
ROOMS = [
    "_version _checks _inputs options",
    "backends",
    "transforms",
    "geometry kernels",
    "solvers imaging",
    "operators",
    "core saved",
    "priors tuning",
    "io",
    "prep",
    "recipe",
    "api",
    "volume",
    "live",
    "comparison",
    "cli",
    "__init__ __main__ diagnostics edges phantoms",
    "napari_plugin",
]
NUMBA_CACHE_NAMES = {"_cache", "_cache_file", "_source_stamp"}
STANDARD_LIBRARY_NAMES = {"_getframe", "_option_string_actions", "_negative_number_matcher"}
FAMILIES = {"Beam", "RowGeometry", "Layout", "LineLayout", "PlanarLayout", "SkewedLayout"}
FLOOR = {name: floor for floor, room in enumerate(ROOMS) for name in room.split()}


@cache
def nodes_of(source):
    return list(ast.walk(ast.parse(source)))


@pytest.fixture(autouse=True, scope="module")
def forget_the_trees():
    yield
    nodes_of.cache_clear()


def test_imports_run_one_way_through_the_rooms():
    for path in PACKAGE.rglob("*.py"):
        own = FLOOR[path.relative_to(PACKAGE).parts[0].removesuffix(".py")]
        for node in nodes_of(path.read_text(encoding="utf-8")):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, path
                names = [f"{node.module}.{alias.name}" for alias in node.names]
            for package, room, *_ in (f"{name}.__init__".split(".") for name in names):
                if package == "fastkr":
                    assert FLOOR.get(room, len(ROOMS) - 1) <= own, (path, room)


def test_no_imports_run_in_a_circle():
    """Not even those for types alone, or inside a function."""
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {
        module: {
            next((m for m in (f"{node.module}.{alias.name}", node.module) if m in paths), None)
            or f"{node.module}.__init__"
            for node in nodes_of(path.read_text(encoding="utf-8"))
            if isinstance(node, ast.ImportFrom) and node.module != "fastkr"
            for alias in node.names
        }
        for module, path in paths.items()
    }
    order = list(TopologicalSorter(graph).static_order())
    assert order.index("fastkr.geometry.base") < order.index("fastkr.geometry.fan")


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in FLOOR


def foreign_private_names(sources):
    """Underscore names that a room's code uses, and that nothing in that room defines."""
    defined, used = {"_replace", "_asdict", "_fields"}, set()  # those of named tuples
    for node in (node for source in sources for node in nodes_of(source)):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            on_self = isinstance(node.value, ast.Name) and node.value.id == "self"
            (defined if on_self and isinstance(node.ctx, ast.Store) else used).add(node.attr)
        elif isinstance(node, ast.ImportFrom):
            used.update(alias.name for alias in node.names)
    return set(filter(is_private, used - defined))


def test_foreign_private_names_are_noticed():
    source = "from a import _b\nclass C:\n def f(self, g): self._own = g._h; g._i = g._own"
    assert foreign_private_names([source]) == {"_b", "_h", "_i"}


def test_no_room_uses_the_private_names_of_another():
    for room in PACKAGE.iterdir():
        paths = list(room.rglob("*.py")) if room.is_dir() else [room] * (room.suffix == ".py")
        found = foreign_private_names(path.read_text(encoding="utf-8") for path in paths)
        assert found <= STANDARD_LIBRARY_NAMES | NUMBA_CACHE_NAMES, room.name


def kinds_tested(source, kinds):
    """Those of the classes and names that the source compares or matches something with."""
    tested = []
    for node in nodes_of(source):
        if isinstance(node, ast.Compare):
            tested += [node.left, *node.comparators]
        elif isinstance(node, ast.match_case):
            tested.append(node.pattern)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
            tested.append(node.args[1])
    return {word for node in tested for word in re.findall(r"\w+", ast.unparse(node))} & kinds


@pytest.mark.parametrize(
    "source",
    [
        "isinstance(g, Other | FanBeam)",
        "kind(values) is not fan.FanBeam",
        "g.name in ('Other', 'FanBeam')",
        "match g:\n case FanBeam(): pass",
    ],
)
def test_tests_of_a_kind_are_noticed(source):
    assert kinds_tested(source, {"FanBeam"})
    assert not kinds_tested("table = {FanBeam.name: f}; g = FanBeam(n > 1)", {"FanBeam"})


def kinds_asked(source):
    """Attributes that would tell a kind by being None, and layouts or beams tested by type."""
    named = {node.attr for node in nodes_of(source) if isinstance(node, ast.Attribute)}
    called = {ast.unparse(n.func) for n in nodes_of(source) if isinstance(n, ast.Call)}
    asked = named & {"planar", "skewed", "beam", "stand_in", "parallel"}
    return asked - {name.rpartition(".")[2] for name in called} | kinds_tested(source, FAMILIES)


@pytest.mark.parametrize(
    "source",
    [
        "if layout.skewed: pass",
        "b = scan.beam or 0",
        "isinstance(x, PlanarLayout)",
        "type(g) is Beam",
    ],
)
def test_questions_of_a_kind_are_noticed(source):
    assert kinds_asked(source)
    assert not kinds_asked("Rays.planar(angles); table = {PlanarLayout: f}")


def test_only_the_geometries_know_their_own_kinds():
    for path in PACKAGE.rglob("*.py"):
        if path.relative_to(PACKAGE).parts[0] not in ("geometry", "saved"):
            assert not kinds_asked(path.read_text(encoding="utf-8")), path


def test_no_geometry_or_layout_may_be_none_of_another():
    """Such a property would be a test of its kind by another name."""
    for path in (PACKAGE / "geometry").glob("*.py"):
        for node in nodes_of(path.read_text(encoding="utf-8")):
            if isinstance(node, ast.FunctionDef) and node.decorator_list and node.returns:
                words = set(re.findall(r"\w+", ast.unparse(node.returns)))
                assert not ("None" in words and words & {*FAMILIES, *GEOMETRIES}), node.name


def test_nothing_asks_which_geometry_or_solver_it_has():
    """A member of the interface or a row of a table says what differs."""
    for path in PACKAGE.rglob("*.py"):
        room, kinds = path.relative_to(PACKAGE).parts[0], set(GEOMETRIES)
        if room == "saved":  # a file's format is made of the kinds that it holds
            continue
        if room != "solvers":
            kinds |= {*SOLVERS, *(kind.__name__ for kind in SOLVERS.values())}
        assert not kinds_tested(path.read_text(encoding="utf-8"), kinds), path


def test_package_is_marked_as_typed():
    assert (PACKAGE / "py.typed").exists()


def test_the_changelog_and_the_citation_name_this_version():
    newest = re.search(r"^## (\d.*)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.MULTILINE)
    assert newest[1] == fastkr.__version__
    assert f"\nversion: {fastkr.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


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
