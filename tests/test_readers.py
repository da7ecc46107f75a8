"""The benchmarks' readers, on the dialects that public files use."""

import numpy as np
import pytest

from benchmarks.readers import read

MPS = """NAME test
{sense}ROWS
 N gain
 L cap
COLUMNS
    x gain 2 cap 1
RHS
    rhs cap 3
ENDATA
"""


@pytest.mark.parametrize(
    ("header", "sense"),
    [
        ("", 1),
        ("OBJSENSE MAXIMIZE\n", -1),
        ("OBJSENSE MAX\n", -1),
        ("OBJSENSE\n    MAXIMIZE\n", -1),
        ("OBJSENSE\n    MAX\n", -1),
        ("OBJSENSE MINIMIZE\n", 1),
    ],
)
def test_the_sense_of_an_mps_file(tmp_path, header, sense):
    pytest.importorskip("highspy")
    (path := tmp_path / "model.mps").write_text(MPS.format(sense=header))
    problem = read(path)
    assert (problem.sense, problem.data["c"].tolist(), problem.data["h"].tolist()) == (sense, [2 * sense], [3])


@pytest.mark.parametrize(
    "header",
    ["2\n1\n2\n", "2=mDIM\n1=nBLOCK\n2=bLOCKsTRUCT\n", '"A remark\n* 3\n 2 = mDIM\n1 = nBLOCK\n(2) = bLOCKsTRUCT\n'],
)
def test_the_header_of_an_sdpa_file(tmp_path, header):
    (path := tmp_path / "model.dat-s").write_text(header + "{1.5, -2e+0}\n0 1 1 2 1\n1 1 1 1 3\n2 1 2 2 4\n")
    problem = read(path)
    assert problem.blocks == (2,)
    np.testing.assert_allclose(problem.data["c"], [1.5, -2])
    np.testing.assert_allclose(problem.data["G"], [[-3, 0], [0, 0], [0, -4]])
    np.testing.assert_allclose(problem.data["h"], [0, -np.sqrt(2), 0])
