"""Multi-way tables and their margins, with no sample."""
