"""Every Python block of the README and the manual runs. A page's blocks share one namespace."""

import pathlib
import re

import pytest

from tests.problems import import_nnx

pytestmark = pytest.mark.slow

ROOT = pathlib.Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def has_nnx():
    try:
        return bool(import_nnx())
    except pytest.skip.Exception:
        return False


def read(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(read(page))], ids=lambda page: page.stem
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    text, namespace = read(page), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        if "import nnx" in block[1] and not has_nnx():
            continue
        # The blank lines make a traceback point into the page.
        source = "\n" * text.count("\n", 0, block.start(1)) + block[1]
        exec(compile(source, str(page), "exec"), namespace)


def test_the_nnx_example_runs(tmp_path, monkeypatch):
    import_nnx()
    test_the_examples_run(ROOT / "docs" / "training.md", tmp_path, monkeypatch)


@pytest.mark.quick
def test_no_python_block_is_missed():
    for page in PAGES:
        fences = re.findall(r"(?:```|~~~)\s*py", read(page), re.IGNORECASE)
        assert len(fences) == len(BLOCK.findall(read(page))), page
