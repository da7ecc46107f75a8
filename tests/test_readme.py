"""The README's example."""

import re
from pathlib import Path

import numpy as np


def test_the_example_runs_and_is_right():
    (source,) = re.findall(r"```python\n(.*?)```", (Path(__file__).parents[1] / "README.md").read_text(), re.DOTALL)
    found = {}
    exec(source, found)
    points = np.asarray(found["points"])
    # The projection lowers every entry by one threshold, and clips at zero.
    thresholds = (np.cumsum(-np.sort(-points, axis=1), axis=1) - 1) / np.arange(1, 4)
    threshold = np.maximum(thresholds.max(axis=1, keepdims=True), 0)
    np.testing.assert_allclose(found["x"], np.maximum(points - threshold, 0), atol=1e-9)
    np.testing.assert_allclose(found["slope"], np.sum(threshold > 0), rtol=1e-9)
