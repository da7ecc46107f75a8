"""Newton systems, their refinement, and the derivative that is solved with them."""
