"""From weights to whole households."""
