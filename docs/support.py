"""Write the page of what each solver supports: `python docs/support.py`."""

from pathlib import Path

from kinpde.schemes.support import CLASHES, ROWS, SCHEMES

_HEAD = """# What each solver supports

A case needs some rows of the tables below: one for its model, one for each term that it sets, and
some for its domain. A solver takes the case if it has a ✓ in all of those rows, and no two of them
clash. Otherwise kinpde refuses the run before it writes a file. The message names the two keys that
do not fit, and the solvers that would take the problem.

`kinpde case --list` shows the outcome for each shipped case. `python docs/support.py` writes this
page from the table that kinpde itself consults."""
_FAMILIES = {
    "Alignment models": "the alignment models",
    "Swarms": "the swarm models",
    "The discrete Vicsek model": "the discrete models",
}


def _table(family: str) -> str:
    schemes = [scheme for scheme in SCHEMES if ROWS[family].takes(scheme)]
    titles = [", ".join(f"`{name}`" for name in SCHEMES[scheme].solvers) for scheme in schemes]
    lines = [["", *titles], ["---"] * (1 + len(schemes))]
    for name, row in ROWS.items():
        marks = ["✓" * row.takes(scheme) for scheme in schemes]
        if any(marks) and name != family:
            lines.append([name, *marks])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _clashes() -> str:
    lines = ["| this | and this | why |", "|---|---|---|"]
    lines += [f"| {clash.first} | {clash.second} | {clash.reason} |" for clash in CLASHES]
    return "\n".join(lines)


def page() -> str:
    """The text of support.md."""
    parts = [f"## {title}\n\n{_table(family)}" for title, family in _FAMILIES.items()]
    return "\n\n".join([_HEAD, *parts, f"## Rows that clash\n\n{_clashes()}"]) + "\n"


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(page(), encoding="utf-8")
