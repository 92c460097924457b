"""Every `console` and `python` block of the manual runs, page by page in an empty folder."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

# One process runs a whole page, so that start-up is paid once and plugins stay out of this one.
RUNNER = """
from mor_plugins.cli import run

def command(words):
    status = run(words[1:])
    assert not status, f"{' '.join(words)} exited with {status}"

page = {"__name__": "__main__"}
"""


def steps(page):
    for language, body in re.findall(r"(?ms)^```(console|python)\n(.*?)^```", page.read_text()):
        if language == "python":
            yield f"exec(compile({body!r}, {page.name!r}, 'exec'), page)"
            continue
        for line in re.findall(r"(?m)^\$ (.*)$", body):
            words = shlex.split(line, comments=True)
            assert words[0] == "mor", f"{page.name}: {line} belongs in a text block"
            yield f"command({words!r})"


@pytest.mark.parametrize("page", [p for p in PAGES if any(steps(p))], ids=lambda page: page.name)
def test_the_commands_and_the_code_run(page, tmp_path, request):
    if any("ngspice" in step for step in steps(page)):
        request.getfixturevalue("ngspice")
    script = "\n".join([RUNNER, *steps(page)])
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]


def links(page):
    """The file and the anchor of each link within the project."""
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        yield (page.parent / target).resolve() if target else page, anchor


def anchors(page):
    prose = re.sub(r"(?ms)^```.*?^```", "", page.read_text())
    headings = re.findall(r"(?m)^#+ (.*)$", prose)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    assert [file for file, _ in links(page) if not file.exists()] == []
    lost = [(file.name, at) for file, at in links(page) if at and at not in anchors(file)]
    assert lost == []


def test_the_index_leads_to_every_page():
    index = ROOT / "docs" / "README.md"
    listed = {file for file, _ in links(index)}
    assert [page.name for page in index.parent.glob("*.md") if page not in {index, *listed}] == []
