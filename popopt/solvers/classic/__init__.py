"""The classic iterative methods, one a module."""
