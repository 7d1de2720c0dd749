"""An episode as JSON for PlanViz, the visualiser of the League of Robot Runners, in its 2024 format."""

import json
from itertools import pairwise

import numpy as np

from ndmapf_env.arrays import IntArray
from ndmapf_env.model.grid import STEPS, Grid
from ndmapf_env.render.frame import Frame

_COMPASS = ("N/A", "N", "S", "W", "E")  # by heading
_MOVES = np.array(list("WDULR"))  # by action. PlanViz's U increases the row.
_QUARTERS = np.array([0, 0, 2, 3, 1])  # clockwise from "up", by heading
_TURNS = np.array(list("WR?C"))  # by quarters

Trip = tuple[int, int, int, int | None]
"""When an agent got a goal, the agent, that goal, and when it got there."""


def _trips(frames: list[Frame], arrivals: IntArray | None) -> list[Trip]:
    if arrivals is not None:
        ends = zip(frames[0].goal.tolist(), arrivals.tolist())
        return [
            (0, agent, goal, end if end < len(frames) else None) for agent, (goal, end) in enumerate(ends)
        ]
    trips: list[Trip] = []
    for agent in range(len(frames[0].goal)):
        began = 0
        for before, frame in pairwise(frames):
            if frame.origin[agent] == before.goal[agent] and not frame.progress[agent]:
                trips.append((began, agent, before.goal.item(agent), frame.time))
                began = frame.time
        trips.append((began, agent, frames[-1].goal.item(agent), None))
    return sorted(trips, key=lambda trip: trip[:2])


def _collisions(frames: list[Frame]) -> list[list[int | str]]:
    """List each agent that collides, with one that it meets."""
    found: list[list[int | str]] = []
    for before, frame in pairwise(frames):
        agents = np.flatnonzero(frame.collided).tolist()
        ends = {agent: {before.origin[agent], frame.target[agent]} for agent in agents}
        for agent in agents:
            meets = (other for other in agents if other != agent)
            other = max(
                meets,
                key=lambda other: (
                    len(ends[agent] & ends[other]) + (frame.target[agent] == frame.target[other])
                ),
            )
            if [other, agent, frame.time, "collision"] not in found[-len(agents) :]:
                found.append([agent, other, frame.time, "collision"])
    return found


def planviz_json(grid: Grid, frames: list[Frame], shown: IntArray, arrivals: IntArray | None) -> str:
    """Return the file's content. `shown` is (time, agent), and `arrivals` is None with lifelong goals.

    PlanViz's robots cannot move sideways, so an episode with a wrong turn is written without its headings.
    """
    headings = np.array([frame.heading for frame in frames])
    moves = (np.diff(grid.cells[shown], axis=0)[..., None, :] == STEPS).all(axis=-1).argmax(axis=-1)
    has_headings = headings.all() and ((moves == 0) | (moves == headings[:-1])).all()
    letters = _MOVES[moves]
    if has_headings:
        letters = np.where(moves > 0, "F", _TURNS[np.diff(_QUARTERS[headings], axis=0) % 4])
    paths = [",".join(own) for own in letters.T.tolist()]
    trips = _trips(frames, arrivals)
    schedules: list[list[str]] = [[] for _ in paths]
    for task, (began, agent, *_) in enumerate(trips):
        schedules[agent].append(f"{began}:{task}")
    events = [[end, agent, task, 1] for task, (_, agent, _, end) in enumerate(trips) if end is not None]
    starts = zip(grid.cells[shown[0]].tolist(), (headings[0] * has_headings).tolist())
    content = {
        "actionModel": "MAPF_T" if has_headings else "MAPF",
        "version": "2024 LoRR",
        "teamSize": len(paths),
        "makespan": len(frames) - 1,
        "numTaskFinished": len(events),
        "start": [[*cell, _COMPASS[heading]] for cell, heading in starts],
        "actualPaths": paths,
        "plannerPaths": paths,
        "tasks": [[task, began, grid.cells[goal].tolist()] for task, (began, _, goal, _) in enumerate(trips)],
        "actualSchedule": list(map(",".join, schedules)),
        "events": sorted(events),
        "errors": _collisions(frames),
        "scheduleErrors": [],
    }
    return json.dumps(content) + "\n"
