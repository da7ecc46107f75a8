"""Smooth convex programs: what they need beyond the machinery for quadratic ones."""
