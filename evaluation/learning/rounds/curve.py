"""The learning curve, as a table and a picture."""

import io
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ndmapf_env.files.storage import write_atomically


def write_curve(folder: Path, points: list[dict[str, Any]]) -> None:
    curve = pd.DataFrame(points)
    write_atomically(folder / "curve.csv", curve.to_csv(index=False))
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    axes = figure.subplots()
    minutes = curve["seconds"] / 60
    axes.plot(minutes, curve["shielded"], marker=".", label="shielded")
    axes.plot(minutes, curve["alone"], marker=".", label="alone")
    ends = curve.drop_duplicates("stage", keep="last")
    for line, (stage, seconds) in enumerate(zip(ends["stage"][:-1], ends["seconds"])):
        axes.axvline(seconds / 60, color="grey", linewidth=0.7)
        axes.text(seconds / 60, 0.04 + 0.08 * line, f" end of {stage}", color="dimgrey")
    axes.set(xlabel="Minutes of training", ylabel="Success rate on held-out episodes", ylim=(0, 1))
    axes.legend(loc="lower right", frameon=False)
    figure.savefig(picture := io.BytesIO(), format="png", dpi=110)
    write_atomically(folder / "curve.png", picture.getvalue())
