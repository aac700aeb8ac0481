"""The version of popopt."""

__version__ = "0.1.0"
