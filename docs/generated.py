"""A Sphinx extension that fills in the pages' ``<!-- generated: NAME -->`` comments.

The pages stay plain Markdown, and the reference comes from the installed package.
"""

import argparse
import importlib
import inspect
import re
from pathlib import Path

import fastkr
from fastkr.cli.arguments import build_parser

PINNED = Path(__file__).parent.parent / "tests" / "interface.txt"


def listed_pages(index: str) -> dict[str, list[str]]:
    """Under each heading of the index, the pages that begin the rows of its table."""
    sections = (section.partition("\n") for section in index.split("\n## ")[1:])
    return {
        name: re.findall(r"(?m)^\| \[.*?\]\(([\w-]+)\.md\)", rest) for name, _, rest in sections
    }


def contents(index: str) -> str:
    """The side bar. Sphinx warns of any page that the index does not list."""
    return "\n".join(
        "\n".join(["```{toctree}", ":hidden:", f":caption: {heading}", "", *pages, "```"])
        for heading, pages in listed_pages(index).items()
    )


def _entry(path: str, value: object, pinned: str) -> str:
    if not inspect.isclass(value):
        return f".. autofunction:: {path}"
    if path.count(".") > 1 and getattr(fastkr, value.__name__, None) is value:
        return f".. autoclass:: {path}\n   :no-index:"  # it is in the top package too
    # Only pinned members are public. The class's own docstring describes its plain attributes.
    names = dict.fromkeys(re.findall(rf"(?m)^{re.escape(path)}\.(\w+)", pinned))
    members = [name for name in names if getattr(getattr(value, name, None), "__doc__", None)]
    if not members:
        return f".. autoclass:: {path}"
    return f".. autoclass:: {path}\n   :members: {', '.join(members)}\n   :inherited-members:"


def python(_: str) -> str:
    pinned, parts = PINNED.read_text(encoding="utf-8"), []
    rooms = (f"fastkr.{name}" for name in dir(fastkr) if name not in fastkr.__all__)
    for module in map(importlib.import_module, ("fastkr", *rooms)):
        names = sorted(set(module.__all__) - {"__version__"}, key=str.lower)
        entries = [_entry(f"{module.__name__}.{n}", getattr(module, n), pinned) for n in names]
        parts += [f"## {module.__name__}", module.__doc__.partition("\n")[0]]
        parts += ["```{eval-rst}", *entries, "```"]
    return "\n\n".join(parts)


def command(_: str) -> str:
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    parts = []
    for name, parser in commands.choices.items():
        parser.color = False
        parser.formatter_class = lambda prog: argparse.HelpFormatter(prog, width=88)
        parts.append(f"## fastkr {name}\n\n```text\n{parser.format_help()}```")
    return "\n\n".join(parts)


def header(_: str) -> str:
    return f"```c\n{Path(fastkr.get_include(), 'fastkr.h').read_text(encoding='utf-8')}```"


PARTS = {make.__name__: make for make in (contents, python, command, header)}


def filled(page: str) -> str:
    return re.sub(r"(?m)^<!-- generated: (\w+) -->$", lambda found: PARTS[found[1]](page), page)


def setup(app):
    def fill(app, name, source):
        source[0] = filled(source[0])

    def always_stale(app, environment, *_):
        """The package may have changed, though these pages have not."""
        return [name for name in environment.found_docs if name.startswith("reference-")]

    app.connect("source-read", fill)
    app.connect("env-get-outdated", always_stale)
    return {"parallel_read_safe": True}
