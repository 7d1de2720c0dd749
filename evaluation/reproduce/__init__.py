"""The paper's tables, the benchmarks and the demo."""
