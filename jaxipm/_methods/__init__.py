"""The interior-point methods, one a file, behind the interface in `base`."""
