"""Files of any kind: tables, YAML, archives and output folders. Nothing here knows what they mean."""
