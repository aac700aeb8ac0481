"""Published methods, one a module, each declared with the public API."""
