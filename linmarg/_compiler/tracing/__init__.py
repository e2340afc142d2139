"""From a user's Python to a graph."""
