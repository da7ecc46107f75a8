"""The kernel: its loader, its JAX interface and its C++ sources."""
