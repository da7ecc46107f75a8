"""Small inputs of the kinds that users of other QP layers report as failing, with the right answers.

`data` holds arguments of `solve_qp`. `x` is the unique solution. `dx_dc` is the Jacobian of x in c.
`status` is the expected member of `Status` where it is not SOLVED.
"""

import numpy as np

inf, nan = np.inf, np.nan
I2, I3 = np.eye(2), np.eye(3)
ON_A_LINE = [[-0.5, 0.5], [0.5, -0.5]]
BASE = dict(Q=I2, c=[-2.0, -1.0])  # project the point (2, 1)

CASES = {
    "no constraints": dict(data=BASE, x=[2, 1], dx_dc=-I2),
    "equalities only": dict(data=dict(BASE, A=[[1, 1]], b=[1]), x=[1, 0], dx_dc=ON_A_LINE),
    "bounds only": dict(data=dict(BASE, lb=[0, 0], ub=[1.5, inf]), x=[1.5, 1], dx_dc=[[0, 0], [0, -1]]),
    "blocks with no rows": dict(
        data=dict(BASE, A=np.zeros((0, 2)), b=np.zeros(0), G=np.zeros((0, 2)), h=np.zeros(0)), x=[2, 1], dx_dc=-I2
    ),
    "infinite row": dict(data=dict(BASE, G=[[1, 1], [1, 0]], h=[1, inf]), x=[1, 0], dx_dc=ON_A_LINE),
    "1e20 for infinity": dict(data=dict(BASE, G=[[1, 1], [1, 0]], h=[1, 1e20]), x=[1, 0], dx_dc=ON_A_LINE),
    "far bounds": dict(data=dict(BASE, G=[[1, 1]], h=[1], lb=[-1e9, -1e9], ub=[1e9, 1e9]), x=[1, 0], dx_dc=ON_A_LINE),
    "zero rows as padding": dict(
        data=dict(BASE, A=[[0, 0]], b=[0], G=[[1, 1], [0, 0], [0, 0]], h=[1, 0, 3]), x=[1, 0], dx_dc=ON_A_LINE
    ),
    "repeated equality": dict(data=dict(BASE, A=[[1, 1], [2, 2], [1, 1]], b=[1, 2, 1]), x=[1, 0], dx_dc=ON_A_LINE),
    "repeated active inequality": dict(data=dict(BASE, G=[[1, 1], [3, 3]], h=[1, 3]), x=[1, 0], dx_dc=ON_A_LINE),
    "equality as two inequalities": dict(data=dict(BASE, G=[[1, 1], [-1, -1]], h=[1, -1]), x=[1, 0], dx_dc=ON_A_LINE),
    "fixed variable": dict(data=dict(BASE, lb=[0.5, -inf], ub=[0.5, inf]), x=[0.5, 1], dx_dc=[[0, 0], [0, -1]]),
    "active with a zero multiplier": dict(data=dict(BASE, G=[[1, 0]], h=[2]), x=[2, 1]),
    "asymmetric Q": dict(data=dict(Q=[[2, 2], [0, 2]], c=[-3, -3]), x=[1, 1], dx_dc=np.array([[-2, 1], [1, -2]]) / 3),
    "singular Q": dict(data=dict(Q=[[1, 0], [0, 0]], c=[-2, 1], lb=[0, 0]), x=[2, 0], dx_dc=[[-1, 0], [0, 0]]),
    "linear objective": dict(
        data=dict(Q=0 * I3, c=[3, 1, 2], A=[[1, 1, 1]], b=[1], lb=[0, 0, 0]), x=[0, 1, 0], dx_dc=0 * I3
    ),
    "tiny objective": dict(
        data=dict(Q=1e-9 * I2, c=[-2e-9, -1e-9], G=[[1, 1]], h=[1]), x=[1, 0], dx_dc=1e9 * np.array(ON_A_LINE)
    ),
    "huge objective": dict(
        data=dict(Q=1e9 * I2, c=[-2e9, -1e9], G=[[1, 1]], h=[1]), x=[1, 0], dx_dc=1e-9 * np.array(ON_A_LINE)
    ),
    "rows in unlike units": dict(data=dict(BASE, G=[[1e-7, 1e-7], [1e7, 0]], h=[1e-7, 5e7]), x=[1, 0], dx_dc=ON_A_LINE),
    "integer arrays": dict(data=dict(Q=np.eye(2, dtype=int), c=[-2, -1], G=[[1, 1]], h=[1]), x=[1, 0]),
    "contradictory inequalities": dict(data=dict(BASE, G=[[1, 1], [-1, -1]], h=[1, -2]), status="PRIMAL_INFEASIBLE"),
    "contradictory equalities": dict(data=dict(BASE, A=[[1, 1], [2, 2]], b=[1, 3]), status="PRIMAL_INFEASIBLE"),
    "crossed bounds": dict(data=dict(BASE, lb=[1, 0], ub=[0, 1]), status="PRIMAL_INFEASIBLE"),
    "impossible zero row": dict(data=dict(BASE, G=[[0, 0]], h=[-1]), status="PRIMAL_INFEASIBLE"),
    "unbounded": dict(data=dict(Q=[[1, 0], [0, 0]], c=[0, -1], lb=[0, 0]), status="DUAL_INFEASIBLE"),
    "indefinite Q": dict(data=dict(Q=[[1, 0], [0, -1]], c=[0, 0], lb=[-1, -1], ub=[1, 1]), status="NONCONVEX"),
    "NaN in the data": dict(data=dict(Q=I2, c=[nan, 1], G=[[1, 1]], h=[1]), status="INVALID_DATA"),
}
