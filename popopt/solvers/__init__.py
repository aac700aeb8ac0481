"""From a compiled problem to weights."""
