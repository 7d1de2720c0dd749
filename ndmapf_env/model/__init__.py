"""The problem: graphs with outcome tables, the ways to build them, and instances."""
