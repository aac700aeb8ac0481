"""Metrics, comparisons and validation."""
