"""The sweeps of the classic iterative methods."""
