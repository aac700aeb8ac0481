"""A result as arrays, and the tables and files that are made of it."""
