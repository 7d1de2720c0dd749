"""Our figures for the paper's tables against the published ones."""

import io
from collections.abc import Sequence

import pandas as pd
from matplotlib.figure import Figure

from evaluation.reporting.charts import add_legend, bare
from evaluation.reproduce.paper import TABLES

_OPTIMUM = "DPCBS"
_PANELS = {
    "solved": "Share solved (DPCBS: proven optimal)",
    "success": "Success",
    "excess": "Cost above that of DPCBS, in %",
}
_MARKERS = "osD^v"


def _points(figures: pd.DataFrame) -> pd.DataFrame:
    """With wrong turns the methods' costs cover different instances, so those are not compared."""
    is_optimum = figures["method"] == _OPTIMUM
    is_comparable = ~figures["table"].map(lambda number: TABLES[number].wrong_turns) & ~is_optimum
    points = figures.assign(solved=figures["solved"].mask(is_optimum, figures["optimal"]))
    for prefix in ("", "published_"):
        cost = figures[f"{prefix}cost"]
        optimum = cost.where(is_optimum).groupby([figures["table"], figures["p"]]).transform("first")
        points[f"{prefix}excess"] = (100 * (cost / optimum - 1)).where(is_comparable)
    return points.dropna(subset="published_success")


def picture(tables: Sequence[pd.DataFrame]) -> bytes:
    """Return a PNG with a point for each row of the tables."""
    points = _points(pd.concat(tables, ignore_index=True))
    figure = Figure((11, 3.4), layout="constrained")
    for axes, (name, title) in zip(figure.subplots(1, len(_PANELS)), _PANELS.items()):
        for marker, (_, own) in zip(_MARKERS, points.groupby("method", sort=False)):
            axes.scatter(own[f"published_{name}"], own[name], marker=marker, s=22, alpha=0.75)
        ends = min(axes.get_xlim()[0], axes.get_ylim()[0]), max(axes.get_xlim()[1], axes.get_ylim()[1])
        axes.plot(ends, ends, color="0.7", linewidth=0.8, zorder=0)
        axes.set(xlabel="published", ylabel="ours", xlim=ends, ylim=ends)
        axes.set_title(title, fontsize=10)
        bare(axes)
    add_legend(figure, figure.axes[0].collections, list(points["method"].unique()))
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=100)
    return buffer.getvalue()
