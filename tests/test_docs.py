"""The manual's Python blocks run, the lessons are fit to read, and the package keeps its layers."""

import ast
import json
import re
from pathlib import Path

import jax
import matplotlib
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [
    ROOT / "README.md",
    ROOT / "notebooks" / "README.md",
    *sorted((ROOT / "docs").glob("*.md")),
]
LESSONS = sorted((ROOT / "notebooks").glob("*.ipynb"))
LAYERS = [
    ["errors"],
    ["linalg"],
    ["core"],
    ["sequential", "variational", "diagnostics", "models"],
    ["io"],
    ["workflows", "plots"],
    ["cli"],
]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    namespace = {"__name__": "__main__"}
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        for block in blocks(page):
            exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`.*?`", "", page.read_text(encoding="utf-8"), flags=re.S)
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("lesson", LESSONS, ids=lambda lesson: lesson.name)
def test_lessons_are_stored_executed_clean_and_small(lesson):
    """`make notebooks` runs them. This checks what a reader of the repository sees."""
    cells = json.loads(lesson.read_text(encoding="utf-8"))["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    outputs = [output for cell in code for output in cell["outputs"]]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    assert [o for o in outputs if o["output_type"] == "error" or o.get("name") == "stderr"] == []
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(cell["metadata"] for cell in cells)
    assert lesson.stat().st_size < 250_000
    assert f"]({lesson.name})" in (lesson.parent / "README.md").read_text(encoding="utf-8")


def test_no_layer_imports_from_a_higher_one():
    height = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    upward = [
        (path.name, node.module)
        for path in (ROOT / "jaxda").glob("*/**/*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("jaxda.")
        if height[node.module.split(".")[1]] > height[path.relative_to(ROOT).parts[1]]
    ]
    assert upward == []
