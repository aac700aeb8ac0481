"""The rounders, one a module."""
