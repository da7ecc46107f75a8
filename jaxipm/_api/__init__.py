"""Entry points, and how each solves a batch: the working type, the derivative and failures."""
