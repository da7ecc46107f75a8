"""Control flow, linear algebra and partitioning in JAX: nothing about optimisation."""
