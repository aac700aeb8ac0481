"""Checks and corrections that come before solving."""
