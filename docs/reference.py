"""Write the API reference from the docstrings: `python docs/reference.py`."""

import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import kinpde
from kinpde.core.section import Section


def _call(name: str, item: Any) -> str:
    """A signature without its annotations."""
    if isinstance(item, property) or (
        isinstance(item, type) and issubclass(item, Exception | Section)
    ):
        return name
    signature = inspect.signature(item)
    given = (p for p in signature.parameters.values() if p.name != "self" and p.name[0] != "_")
    bare = [p.replace(annotation=p.empty) for p in given]
    return f"{name}{inspect.Signature(bare)}".replace("=<factory>", "")


def _entries(module: Any) -> Iterator[str]:
    for name in module.__all__:
        item = getattr(module, name)
        yield f"## {module.__name__}.{name}\n\n`{_call(name, item)}`\n\n{inspect.getdoc(item)}"
        if (
            not isinstance(item, type)
            or issubclass(item, Exception | Section)
            or name == "Boundary"
        ):
            continue
        members = [
            f"- `{_call(key, member)}`: {' '.join(inspect.getdoc(member).split())}"
            for key, member in inspect.getmembers(item)
            if key[0] != "_" and (inspect.isfunction(member) or isinstance(member, property))
            if inspect.getdoc(member)
        ]
        yield from ["\n".join(members)] if members else []


def page() -> str:
    """The text of reference.md."""
    head = "# API reference\n\n`python docs/reference.py` writes this page from the docstrings."
    parts = (
        part for module in (kinpde, kinpde.post, kinpde.coefficients) for part in _entries(module)
    )
    return "\n\n".join([head, *parts]) + "\n"


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(page(), encoding="utf-8")
