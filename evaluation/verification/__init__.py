"""Checking a run's folder without its methods: the stored actions must give every figure in it."""
