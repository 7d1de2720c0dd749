"""An episode's paths, as a table and as the text that MAPF visualisers read."""

import numpy as np
import pandas as pd

from evaluation.reporting import tables
from ndmapf_env import InputError, Instance
from ndmapf_env.model.grid import Grid
from ndmapf_env.render.frame import Frame

SUFFIXES = (".csv", ".txt", ".paths")


def table(instance: Instance, frames: list[Frame]) -> pd.DataFrame:
    """An agent in transit is given on the vertex that it left."""
    graph = instance.graph
    vertices = np.concatenate([frame.origin for frame in frames])
    times, agents = np.divmod(np.arange(len(vertices)), instance.num_agents)
    if isinstance(graph, Grid):
        places = {"row": graph.cells[vertices, 0], "col": graph.cells[vertices, 1]}
    else:
        places = {"vertex": pd.Series(graph.names_of(vertices))}
    flags = {
        "in_transit": np.concatenate([frame.progress > 0 for frame in frames]),
        "collided": np.concatenate([frame.collided for frame in frames]),
    }
    return pd.DataFrame({"time": times, "agent": agents, **places, **flags})


def _by_time(paths: pd.DataFrame) -> list[str]:
    """As LaCAM's visualiser reads it: x, the column, comes first."""
    return [
        f"{time}:" + "".join(f"({col},{row})," for row, col in zip(rows["row"], rows["col"]))
        for time, rows in paths.groupby("time")
    ]


def _by_agent(paths: pd.DataFrame) -> list[str]:
    """As EECBS and MAPF-LNS write it: the row comes first."""
    return [
        f"Agent {agent}: " + "".join(f"({row},{col})->" for row, col in zip(rows["row"], rows["col"]))
        for agent, rows in paths.groupby("agent")
    ]


def as_text(paths: pd.DataFrame, suffix: str) -> str:
    """The content of a file with one of the `SUFFIXES`."""
    if suffix == ".csv":
        return tables.csv(paths.astype({"vertex": str}) if "vertex" in paths else paths)
    if "row" not in paths:
        raise InputError(f"Visualisers read {suffix} files of grids alone. For a graph, write a .csv file.")
    return "".join(f"{line}\n" for line in (_by_time if suffix == ".txt" else _by_agent)(paths))
