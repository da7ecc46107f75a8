"""The GPU kernel: its compiler, its programs and their first check. Its sources are those of the CPU kernel."""
