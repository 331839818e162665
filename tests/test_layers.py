"""Imports point down the layers of docs/architecture.md, and nothing outside reaches into them."""

import ast
import pathlib
import re

import trjax

PACKAGE, ROOT = pathlib.Path(trjax.__file__).parent, pathlib.Path(__file__).parents[1]
TABLE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
DEPTHS = {
    name: depth
    for depth, cell in enumerate(re.findall(r"^\| (`_.*?) \|", TABLE, re.MULTILINE))
    for name in re.findall(r"`(_\w+)", cell)
}


def test_no_import_points_up():
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        if not re.match("_[a-z]", parts[0]):
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert node.level or not node.module.startswith("trjax"), path
                if node.level == len(parts):
                    layer = node.module.split(".")[0]
                    assert DEPTHS[layer] >= DEPTHS[parts[0]], (path, layer)


def test_docs_and_benchmarks_use_public_names_alone():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.ipynb")]
    for path in [*pages, *ROOT.glob("benchmarks/**/*.py")]:
        assert not re.search(r"trjax\._[a-z]", path.read_text(encoding="utf-8")), path
