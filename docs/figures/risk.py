"""Draws risk.png from the file that `ndmapf bench risk --out FILE` wrote: python risk.py FILE"""

import sys
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from evaluation.reporting.charts import bare

NAMES = {"rooms": "Rooms of 23×23, 16 agents", "random": "Random 32×32, 96 agents"}

lines = pd.read_csv(sys.argv[1])
world, _, risk = (column for _, column in lines["row"].str.split("/", expand=True).items())
ratios = (lines["cost"] / lines["bound"]).groupby([world, risk.astype(float)]).mean()
print(ratios.round(2))

figure = Figure(figsize=(6.5, 3.4), layout="constrained")
axes = figure.subplots()
for colour, (key, name) in zip(("C0", "C1"), NAMES.items()):
    axes.plot(ratios[key].drop(0.0), marker="o", color=colour, label=name)
    axes.axhline(ratios[key][0.0], color=colour, linestyle="--", label="The same, safe")
axes.set(xscale="log", xlabel="proven bound on the probability of any collision", ylabel="cost / costs alone")
axes.set_ylim(bottom=1)
figure.legend(loc="outside lower center", ncols=2, frameon=False)
bare(axes)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
