"""What is solved and how a point is judged: programs, scaling, measures and the solution."""
