"""The classic iterative methods, one a module. Each compiles what its sweeps in `solvers.classic` need."""
