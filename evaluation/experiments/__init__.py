"""Sweeps, the paper's tables and the benchmarks."""
