"""The constraint tree, and each of its speed-ups."""
