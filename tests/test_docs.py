import re
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language="python"):
    blocks = re.findall(
        rf"^ *```{language}\n(.*?)^ *```$", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )
    return [textwrap.dedent(block) for block in blocks]


def run(code, folder):
    """In a process of its own, since examples start clusters and set global state."""
    script = folder / "example.py"
    script.write_text(code, encoding="utf-8")
    done = subprocess.run(
        [sys.executable, "-W", "error::RuntimeWarning", script], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    run("\n".join(examples(page)), tmp_path)


@pytest.mark.slow
def test_the_example_kernel(tmp_path, monkeypatch):
    monkeypatch.setenv("FASTGNET_NO_CACHE", "1")
    (code,) = examples(ROOT / "docs" / "architecture.md", "py")
    printed = run(code + "import numpy\nprint(sum_of_squares(numpy.arange(11.0)))", tmp_path)
    assert float(printed) == np.sum(np.arange(11) ** 2)


@pytest.mark.slow
def test_the_site_builds_without_warnings(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "error_bound" in (tmp_path / "api" / "gnetwork" / "index.html").read_text(encoding="utf-8")
