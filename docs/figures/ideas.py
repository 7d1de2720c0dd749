"""Draws the three pictures of ideas.md, and that of following.md."""

from collections import defaultdict
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from evaluation.reporting.charts import bare
from ndmapf_env import Delay, Instance, parallel_env
from ndmapf_env.generators import random_map
from planners import DeltaPolicyCBS, FollowPlan, KRobustCBS

HERE = Path(__file__).parent
WALL = "#aab0bb"
HELD = "#cfe2f3"
HIDDEN = "#e9e9e9"
TRIP = 4  # moves from a start of the crossing to its goal


def cell(axes, place, colour="white"):
    row, column = place
    axes.add_patch(Rectangle((column - 0.5, row - 0.5), 1, 1, facecolor=colour, edgecolor="#d0d0d0"))


def board(axes, height, width):
    axes.set(xlim=(-0.55, width - 0.45), ylim=(height - 0.45, -0.55), aspect="equal")
    axes.set_axis_off()


def draw_occupancy():
    start, aim, side = (1, 0), (1, 1), (0, 0)
    moves = {
        "On time": (aim, 1),
        "Delayed": (aim, 2),
        "Paused for 2 steps": (start, 2),
        "Turned the wrong way": (side, 1),
    }
    moments = ["time 0", "step 1", "time 1", "step 2", "time 2"]
    figure = Figure(figsize=(8, 5.2), layout="constrained")
    for row, (name, (end, duration)) in zip(figure.subplots(len(moves), len(moments)), moves.items()):
        row[0].text(-0.8, 0.5, name, ha="right", va="center")
        for half_steps, axes in enumerate(row):
            board(axes, 2, 2)
            axes.set_title(moments[half_steps] if name == "On time" else "", fontsize=10)
            share = min(half_steps / (2 * duration), 1)
            held = start if end == start else {0: start, 1: end}.get(share)
            for place in (start, aim, side, (0, 1)):
                cell(axes, place, HELD if place == held else "white")
            if held is None:
                axes.plot((start[1], end[1]), (start[0], end[0]), color=HELD, linewidth=20)
            y, x = (here + share * (there - here) for here, there in zip(start, end))
            axes.plot(
                x, y, "o", markersize=13, color="C0", markerfacecolor="white" if 0 < share < 1 else "C0"
            )
    figure.supxlabel("Blue is what the agent holds. A hollow agent is in transit.", fontsize=10)
    figure.savefig(HERE / "occupancy.png", dpi=90)


def shares_of_steps(instance, method, episodes=2000):
    """How often each agent goes from one (time, cells from its start) to another."""
    env = parallel_env(instance)
    shares = defaultdict(float)
    for seed in range(episodes):
        obs, infos = env.reset(seed=seed)
        last = dict.fromkeys(range(instance.num_agents), (0, 0))
        while env.agents:
            obs, *_, infos = env.step(method.act(obs))
            for agent, (name, start) in enumerate(zip(env.possible_agents, instance.starts)):
                was_at_goal = last[agent][1] == TRIP
                if not infos[name]["in_transit"] and not was_at_goal:
                    now = (int(obs[name]["time"][0]), sum(infos[name]["vertex"]) - sum(start))
                    shares[agent, last[agent], now] += 1 / episodes
                    last[agent] = now
    return shares


def draw_policy():
    rows = ["@@.@@", "@@.@@", ".....", "@@.@@", "@@.@@"]
    crossing = Instance.on_grid(rows, [(2, 0), (0, 2)], [(2, 4), (4, 2)], Delay(0.3))
    answers = {
        "A safe plan": KRobustCBS(k=2).plan(crossing),
        "Optimal policies": DeltaPolicyCBS().plan(crossing),
    }
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    for axes, (name, answer) in zip(figure.subplots(1, 2, sharex=True, sharey=True), answers.items()):
        assert answer.safe
        axes.axhspan(1.85, 2.15, color=HIDDEN)
        for (agent, before, after), share in shares_of_steps(crossing, answer).items():
            times, cells = zip(before, after)
            axes.plot(
                times, [at + 0.08 * (0.5 - agent) for at in cells], f"C{agent}", linewidth=0.5 + 4 * share
            )
        axes.set_title(f"{name}: expected cost {answer.expected_cost:.1f}", fontsize=10)
        axes.set(xlabel="time", xticks=range(12))
        axes.set_yticks(range(5), ["start", "", "middle", "", "goal"])
        bare(axes)
    figure.savefig(HERE / "policy.png", dpi=90)


def draw_tracks():
    side, radius = 13, 3
    rows = random_map(side, side, 0.15, seed=1)
    places = [(row, column) for row in range(side) for column in range(side)]
    free = [(row, column) for row, column in places if rows[row][column] == "."]
    me, others = (6, 6), free[7::17]
    reaches = {"offline: its own cell, and the time": 0, "local: its view": radius}
    reaches |= {"messages: also what those in it send": radius, "team: everyone": side}
    figure = Figure(figsize=(11, 3.1), layout="constrained")
    for axes, (title, reach) in zip(figure.subplots(1, 4), reaches.items()):
        board(axes, side, side)
        axes.set_title(title, fontsize=10)
        seen = {place for place in places if max(abs(place[0] - me[0]), abs(place[1] - me[1])) <= reach}
        for place in places:
            cell(axes, place, WALL if place not in free else "white" if place in seen else HIDDEN)
        for row, column in seen.intersection(others):
            axes.plot(column, row, "o", color="C1", markersize=9)
            if title.startswith("messages"):
                axes.annotate("", me, (column, row), arrowprops={"arrowstyle": "<->", "color": "C4"})
        axes.plot(*me, "o", color="C0", markersize=9)
    figure.savefig(HERE / "tracks.png", dpi=90)


def draw_belief():
    """Agent 0 waits at a crossing for agent 1, which comes along a corridor and is not in view at first."""
    rows = ["@" * 12 + ".@@", "." * 15, "@" * 12 + ".@@"]
    instance = Instance.on_grid(rows, [(0, 12), (1, 0)], [(2, 12), (1, 14)], Delay(0.4))
    planner = FollowPlan([[(0, 12)] * 14 + [(1, 12), (2, 12)], [(1, col) for col in range(15)]], "local")
    planner.plan(instance)
    env = parallel_env(instance, view_radius=3)
    obs, infos = env.reset(seed=1)
    figure = Figure(figsize=(6.5, 4.4), layout="constrained")
    panels = dict(zip((5, 12, 16), figure.subplots(3, 1)))
    for time in range(max(panels) + 1):
        actions = planner.act(obs)
        if axes := panels.get(time):
            masses = planner._player._playing.state.beliefs.masses[0, 1, 3:18]
            board(axes, 3, 15)
            axes.set_title(f"step {time}", fontsize=9, loc="left")
            for row, column in np.ndindex(3, 15):
                cell(
                    axes,
                    (row, column),
                    WALL if rows[row][column] == "@" else "white" if column >= 9 else HIDDEN,
                )
            axes.bar(
                range(15), -0.95 * (masses["standing"] + masses["held"]), 0.8, 1.48, color="C4", zorder=2
            )
            for colour, info in zip(("C0", "C1"), infos.values()):
                axes.plot(*info["vertex"][::-1], "o", color=colour, markersize=9)
        obs, *_, infos = env.step(actions)
    figure.savefig(HERE / "belief.png", dpi=90)


draw_occupancy()
draw_policy()
draw_tracks()
draw_belief()
