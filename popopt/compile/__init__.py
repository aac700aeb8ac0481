"""From a labelled problem to arrays, and back."""
