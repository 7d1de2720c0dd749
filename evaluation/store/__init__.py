"""A run's folder, and which of its results still belong to the methods that are asked for."""
