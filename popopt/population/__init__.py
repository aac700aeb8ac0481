"""Whole households and their persons."""
