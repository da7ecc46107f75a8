"""Every Python block of the README and the docs."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]


def _blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted(filter(_blocks, ROOT.glob("docs/*.md"))), ids=lambda page: page.name)
def test_a_page_runs_from_top_to_bottom(page):
    """As a reader would run it: in a new process, with JAX in its default float32."""
    if "import torch" in page.read_text():
        pytest.importorskip("torch")
    environment = os.environ | {"MPLBACKEND": "Agg", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    command = [sys.executable, "-c", "\n".join(_blocks(page))]
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=900)
    assert result.returncode == 0, result.stderr
    expected_failures = page.read_text().count("# PRIMAL_INFEASIBLE")
    assert result.stderr.count("SolveWarning") == expected_failures, result.stderr


def test_the_readme_example_runs_and_is_right():
    (source,) = _blocks(ROOT / "README.md")
    found = {}
    exec(source, found)
    points = np.asarray(found["points"])
    # The projection lowers every entry by one threshold, and clips at zero.
    thresholds = (np.cumsum(-np.sort(-points, axis=1), axis=1) - 1) / np.arange(1, 4)
    threshold = np.maximum(thresholds.max(axis=1, keepdims=True), 0)
    np.testing.assert_allclose(found["x"], np.maximum(points - threshold, 0), atol=1e-9)
    np.testing.assert_allclose(found["slope"], np.sum(threshold > 0), rtol=1e-9)
