"""jaxipm beside other solvers. Run each as `python -m benchmarks.NAME`: speed, kernel, scaling, public_sets, conic."""
