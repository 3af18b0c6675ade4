"""Markdown tables."""

from collections.abc import Iterable, Sequence


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table whose first column is a label, and whose others are numbers."""
    print(f"### {title}\n")
    for cells in (header, ["---"] + ["---:"] * (len(header) - 1), *rows):
        print("|", " | ".join(cells), "|")
    print()
