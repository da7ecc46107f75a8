"""The bridge to CVXPY. Only `jaxipm.cvxpy` imports it."""
