"""The benchmarks' tables each have a place in the manual, where a new run replaces them."""

import importlib
import re

import pytest

from benchmarks.folders import NotGivenError
from benchmarks.pages import ROOT, markdown, with_table
from benchmarks.tables import TABLES


def test_the_tables_and_their_markers_are_the_same():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    marked = [
        (name, str(page.relative_to(ROOT)))
        for page in pages
        for name in re.findall(r"(?m)^<!-- table: (\w+) -->$", page.read_text())
    ]
    assert sorted(marked) == sorted((table.name, table.page) for table in TABLES)
    assert all(importlib.import_module(f"benchmarks.{name}").rows for name, _ in marked)


@pytest.mark.parametrize("old", ["", "\n| old |\n|---|\n| 1 |\n"])
def test_only_the_marked_table_is_replaced(old):
    page = "| first |\n\n<!-- table: a -->\n{}\nText.\n\n| last |\n"
    table = markdown([{"x": 1234.5, "y": 0.123}, {"x": 7}])
    expected = "\n| x | y |\n| --- | --- |\n| 1,234 | 0.12 |\n| 7 |  |\n"
    assert with_table(page.format(old), "a", table) == page.format(expected)


@pytest.mark.parametrize("name", ["foreign", "layouts", "headline"])
def test_a_table_of_other_peoples_files_asks_for_their_folder(name, monkeypatch):
    monkeypatch.delenv("MOR_REALWORLD", raising=False)
    monkeypatch.delenv("MOR_LAYOUTS", raising=False)
    with pytest.raises(NotGivenError, match="FOLDER"):
        importlib.import_module(f"benchmarks.{name}").rows(True)
