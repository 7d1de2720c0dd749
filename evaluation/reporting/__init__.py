"""Statistics, tables, plots, replays and the HTML report."""
