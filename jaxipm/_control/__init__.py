"""Nonlinear optimal control, by sequential quadratic programming."""
