"""Large neighbourhood search over policies."""
