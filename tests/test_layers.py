"""Imports point down the layers of docs/architecture.md."""

import ast
import pathlib
import re

import trjax

PACKAGE = pathlib.Path(trjax.__file__).parent
TABLE = (pathlib.Path(__file__).parents[1] / "docs" / "architecture.md").read_text(encoding="utf-8")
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
