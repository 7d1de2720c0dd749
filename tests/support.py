"""Random instances, and slow, obvious versions of what the fast code does."""

import heapq
import itertools
import math
import os
import random
import re
import shutil
import subprocess
import sys
from collections import defaultdict
from contextlib import contextmanager

import pytest

from ndmapf_env import Delay, InputError, Instance, InstanceSampler, WrongTurn, parallel_env
from ndmapf_env.generators import random_map


def play(agent, instance, seed=0, **options):
    env = parallel_env(instance, **options)
    obs, _ = env.reset(seed=seed)
    while env.agents:
        obs, *_, infos = env.step(agent.act(obs))
    return next(iter(infos.values()))["result"]


def random_grid(seed, height=3, width=4, agents=2, turns=False, walls=0.2):
    rng = random.Random(seed)
    while True:
        rows = ["".join("@" if rng.random() < walls else "." for _ in range(width)) for _ in range(height)]
        free = [(r, c) for r in range(height) for c in range(width) if rows[r][c] == "."]
        if len(free) <= agents:
            continue
        marked = rng.sample(free, rng.randint(0, len(free)))
        dynamics = [Delay(rng.choice([0.2, 0.5]), marked, rng.choice(["from", "touching"]))]
        if turns:
            dynamics = [
                *dynamics[: rng.randint(0, 1)],
                WrongTurn(rng.choice([0.1, 0.5]), rng.sample(free, 2)),
            ]
        try:
            return Instance.on_grid(rows, rng.sample(free, agents), rng.sample(free, agents), dynamics)
        except InputError:
            continue


def random_graph(seed, vertices=6, agents=2, turns=False, longest=4, extra=3):
    """A ring with chords, some of it one-way, with uneven durations."""
    rng = random.Random(seed)
    while True:
        pairs = [(v, (v + 1) % vertices) for v in range(vertices)]
        pairs += [tuple(rng.sample(range(vertices), 2)) for _ in range(extra)]
        edges = []
        for u, v in dict.fromkeys(pairs + [(v, u) for u, v in pairs if rng.random() < 0.7]):
            outcomes = [(1.0, v, rng.choice([1, 1, 2]))]
            if rng.random() < 0.35:
                other = rng.randrange(vertices) if turns and rng.random() < 0.6 else v
                outcomes = [(0.75, v, 1), (0.25, other, rng.randint(2, longest))]
            edges.append((u, v, outcomes))
        try:
            return Instance.on_graph(edges, *(rng.sample(range(vertices), agents) for _ in "sg"))
        except InputError:
            continue


def figure_of_eight():
    """Five agents fill two one-way triangles, and two must trade places. Rotations alone cannot do that.

    But while one agent is on the long edge, there is a free vertex.
    """
    edges = [(0, 1), (1, 2), (2, 0), (0, 3), (3, 4, 5), (4, 0)]
    return Instance.on_graph(edges, [0, 1, 2, 3, 4], [0, 2, 1, 3, 4])


def certain(instance):
    """The instance in which every move has its first outcome alone."""
    graph = instance.graph
    edges = [
        (vertex, *graph.outcomes_of(vertex, action)[0][1:])
        for vertex in range(graph.num_vertices)
        for action in range(1, graph.num_actions)
        if graph.outcomes_of(vertex, action)
    ]
    ends = instance.start_indices.tolist(), instance.goal_indices.tolist()
    return Instance.on_graph(edges, *ends, vertices=range(graph.num_vertices))


def turning(instance, seed=0):
    """The instance with random headings."""
    headings = random.Random(seed).choices(["up", "down", "left", "right"], k=instance.num_agents)
    return Instance(
        instance.graph, instance.starts, instance.goals, headings=headings, actual=instance.actual
    )


def value_iteration(graph, goal, rounds=400):
    value = [0.0] * graph.num_vertices
    moves = [[graph.outcomes_of(v, a) for a in range(graph.num_actions)] for v in range(graph.num_vertices)]
    away = (graph.place_of != goal).tolist()
    for _ in range(rounds):
        value = [
            away[v] * min(sum(p * (d + value[w]) for p, w, d in move) for move in moves[v] if move)
            for v in range(graph.num_vertices)
        ]
    return value


def _decisions(graph, vanishes, goal, belief, settled):
    """Every way for one agent to take a timestep: (belief, settled, places held, cost).

    A belief maps (origin, target, steps left) to probability. It never leaves the `settled` states.
    """
    place = graph.place_of.tolist()
    standing = [v for v, _, left in belief if not left]
    unsettled = [v for v in standing if place[v] == goal and v not in settled]
    for chosen in itertools.product([False, True][vanishes:], repeat=len(unsettled)):
        settles = settled | set(itertools.compress(unsettled, chosen))
        menus = [
            [0] if v in settles else [a for a in range(graph.num_actions) if graph.outcomes_of(v, a)]
            for v in standing
        ]
        for actions in itertools.product(*menus):
            after, held = defaultdict(float), set()
            for (v, target, left), mass in belief.items():
                for p, w, d in (
                    [(1, target, left)] if left else graph.outcomes_of(v, actions[standing.index(v)])
                ):
                    if not (vanishes and v in settles):
                        held |= {frozenset((place[v], place[w])), *[frozenset([place[w]])] * (d == 1)}
                    after[(w, w, 0) if d == 1 else (v, w, d - 1)] += mass * p
            yield after, settles, held, 1 - sum(belief.get((v, v, 0), 0) for v in settles)


def brute_force_cost(instance, ceiling):
    """The least cost of safe policies, by best-first search over what all agents do in all their states.

    Infinite if that is above `ceiling`. Moves must end where they aim.
    """
    graph, goals = instance.graph, instance.goal_indices.tolist()
    values = [value_iteration(graph, goal, 60) for goal in goals]
    order, seen = itertools.count(), set()
    heap = [(0, next(order), 0, [({(v, v, 0): 1.0}, frozenset()) for v in instance.start_states.tolist()])]
    while heap:
        _, _, cost, team = heapq.heappop(heap)
        if all(v in settled and not left for belief, settled in team for v, _, left in belief):
            return cost
        key = tuple(
            (frozenset((s, round(p, 12)) for s, p in belief.items()), settled) for belief, settled in team
        )
        if key in seen:
            continue
        seen.add(key)
        for joint in itertools.product(
            *(_decisions(graph, instance.vanishes, g, *own) for g, own in zip(goals, team))
        ):
            if not any(one[2] & other[2] for one, other in itertools.combinations(joint, 2)):
                paid = cost + sum(step[3] for step in joint)
                rest = sum(
                    p * (left + v[w]) for step, v in zip(joint, values) for (_, w, left), p in step[0].items()
                )
                if paid + rest <= ceiling + 1e-9:
                    heapq.heappush(heap, (paid + rest, next(order), paid, [step[:2] for step in joint]))
    return math.inf


UNCERTAINTIES = {
    "none": lambda some: [],
    "delays": lambda some: [Delay(0.4, some(), "touching")],
    "stalls": lambda some: [Delay(0.3, extra=(2, 6))],
    "turns": lambda some: [WrongTurn(0.2, some())],
    "both": lambda some: [Delay(0.4, extra=(1, 3)), WrongTurn(0.2)],
    "patches": lambda some: [Delay(0.5, some(), extra=(1, 4)), WrongTurn(0.2, some())],
}


def crowded_grid(seed, uncertainty, home=0.0):
    """A 6×7 map with a few walls, on which up to a third of the cells have agents."""
    rng = random.Random(seed)
    rows = random_map(6, 7, rng.choice([0.0, 0.1, 0.25]), seed=seed)
    cells = [(row, col) for row in range(6) for col in range(7)]
    dynamics = UNCERTAINTIES[uncertainty](lambda: rng.sample(cells, 20))
    drawn = InstanceSampler(rows, rng.randint(4, 11), dynamics)(seed)
    ends = zip(drawn.starts, drawn.goals)
    goals = [start if rng.random() < home and start not in drawn.goals else goal for start, goal in ends]
    return Instance.on_grid(rows, drawn.starts, goals, dynamics)


def permanently_stuck(graph, vertices):
    """The agents that are left when those with a safe move have gone, one after another."""
    left = set(vertices)
    for vertex in vertices:
        for action in range(1, graph.num_actions):
            landings = {target for _, target, _ in graph.outcomes_of(vertex, action)}
            if landings and not landings & (left - {vertex}):
                return permanently_stuck(graph, left - {vertex})
    return left


@contextmanager
def browser_page(file):
    """It fails if the page raises, opens a dialog or asks for anything outside itself."""
    path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not path and not os.environ.get("NDMAPF_REQUIRE_BROWSER"):
        pytest.skip("there is no Chromium on the PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        page, trouble = playwright.chromium.launch(executable_path=path).new_page(), []
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("dialog", lambda dialog: trouble.append(dialog))
        page.on(
            "request", lambda asked: asked.url.startswith(("file:", "data:")) or trouble.append(asked.url)
        )
        page.goto(file.as_uri())
        yield page
        assert trouble == []


def skip_without_its_extra(code):
    if re.search(r"import torch|from torch|sb3_contrib|stable_baselines3|AgentVecEnv|\btrain(_\w+)?\(", code):
        pytest.importorskip("sb3_contrib")
    return code


def run_python(code, folder, **variables):
    env = {
        name: value for name, value in os.environ.items() if name not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    }
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=folder, env=env | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done
