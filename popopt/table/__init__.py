"""Multi-way tables and their margins."""
