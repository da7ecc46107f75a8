"""The pure-JAX solve of one problem: the loop, phase I, the polish and smoothing."""
