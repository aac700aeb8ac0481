"""From the US Census Bureau's files to a project."""
