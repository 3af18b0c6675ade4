"""The code in the README and the docs runs, and their links lead somewhere."""

import re
from importlib.util import find_spec
from pathlib import Path

import pytest
from script_support import ROOT, run_script
from tiers import slow_except

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
QUICK = (ROOT / "README.md", ROOT / "docs/tutorial.md")
OPTIONAL = ("casadi", "jax", "openmdao", "torch")
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def page_id(page: Path) -> str:
    return page.name


def needs_missing_package(code: str) -> bool:
    imported = re.findall(r"^\s*(?:import|from) (\w+)", code, re.MULTILINE)
    return any(name in OPTIONAL and find_spec(name) is None for name in imported)


def program(page: Path) -> str:
    """The page's Python blocks, each at its own line so that a traceback points into the page."""
    text, code = page.read_text(encoding="utf-8"), ""
    for block in FENCE.finditer(text):
        if block[1] == "python" and not needs_missing_package(block[2]):
            code += "\n" * (text.count("\n", 0, block.start(2)) - code.count("\n")) + block[2]
    return code


def prose(page: Path) -> str:
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page: Path) -> set[str]:
    """The names that GitHub gives to the page's headings."""
    headings = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page: Path) -> list[str]:
    broken = []
    for link in re.findall(r"\]\(([^)\s]+)", re.sub(r"`[^`]*`", "", prose(page))):
        if re.match(r"\w+:", link):  # the tests stay offline
            continue
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        is_section = anchor and target.suffix == ".md"
        if not target.exists() or (is_section and anchor not in anchors(target)):
            broken.append(link)
    return broken


@pytest.mark.parametrize(
    "page", slow_except([page for page in PAGES if program(page)], *QUICK), ids=page_id
)
def test_python_blocks_run_in_order(page: Path, tmp_path: Path) -> None:
    script = tmp_path / f"{page.stem}_page.py"
    script.write_text(program(page), encoding="utf-8")
    run_script(script, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_links_and_images_resolve(page: Path) -> None:
    assert broken_links(page) == []


def test_faults_in_a_page_are_found(tmp_path: Path) -> None:
    page = tmp_path / "page.md"
    page.write_text(
        "# A `title`\n"
        "[good](#a-title) [stale](page.md#old) ![lost](lost.png) `f[0](x)`\n"
        "```sh\nls\n```\n"
        "```python\ng[0](x)\n```\n"
    )
    assert broken_links(page) == ["page.md#old", "lost.png"]
    assert program(page) == "\n" * 6 + "g[0](x)\n"
