"""Hold our POGEMA observations and draws to POGEMA's own, and play its A* agent under uncertainty.

The argument is the Python of a venv with POGEMA 1.4.0. Its pins clash with ours, so it runs apart.
"""

import pickle
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
import yaml
from plain_values import plain, rich

from evaluation import compare
from ndmapf_env import Delay, InstanceSampler, WrongTurn, parallel_env, pogema_instances
from ndmapf_env.generators import random_map
from planners import PogemaAgent

side = [sys.argv[1], Path(__file__).with_name("pogema_side.py")]
pogema = subprocess.Popen(side, stdin=subprocess.PIPE, stdout=subprocess.PIPE)


def call(name, *arguments):
    pickle.dump((name, plain(list(arguments))), pogema.stdin)
    pogema.stdin.flush()
    return rich(pickle.load(pogema.stdout))


class Remote:
    def act(self, observations):
        return call("act", observations)

    def reset_states(self):
        call("reset_states")


class Recorder:
    def __init__(self):
        self.shown = []

    def act(self, observations):
        self.shown.append(observations)
        return [0] * len(observations)


def instance_of(settings):
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "set.yaml")
        file.write_text(yaml.safe_dump({"environment": settings}))
        return pogema_instances(file)[0]


def our_episode(settings):
    """Under right of way no agent follows another, which POGEMA would leave out of its views."""
    instance = instance_of(settings)
    recorder = Recorder()
    agent = PogemaAgent(recorder, settings["observation_type"], settings["obs_radius"])
    agent.plan(instance)
    options = instance.env_options | {"view_radius": 2, "mask": "right_of_way", "stop_at_goals": False}
    env = parallel_env(instance, **options)
    obs, _ = env.reset(seed=0)
    rng = np.random.default_rng(0)
    actions = []
    while env.agents:
        agent.act(obs)
        costs = np.array([own["view"][5, [2, 1, 3, 2, 2], [2, 2, 2, 1, 3]] for own in obs.values()])
        refused = np.array([own["action_mask"] == 0 for own in obs.values()])
        actions.append((costs + 0.2 * rng.gumbel(size=costs.shape) + 100 * refused).argmin(axis=1).tolist())
        obs |= env.step(dict(zip(obs, actions[-1])))[0]
    agent.act(obs)
    return recorder.shown, actions


MAPS = [
    {"size": 12, "density": 0.3},
    {"map": ".....#..\n.##..#..\n....####\n.#......\n........"},
    {"map": "@@!$$$$!@@\n@@!####!@@\n@@!$$$$!@@\n..!!!!!!.."},
]
KINDS = list(product(MAPS, ["default", "POMAPF", "MAPF"], ["nothing", "restart", "finish"], [1, 3, 7]))
for seed, (world, kind, on_target, radius) in enumerate(KINDS):
    settings = {"seed": seed, "num_agents": 6, "max_episode_steps": 96, "collision_system": "soft", **world}
    settings |= {"observation_type": kind, "on_target": on_target, "obs_radius": radius}
    ours, actions = our_episode(settings)
    if plain(ours) != plain(call("episode", settings, actions)):
        sys.exit(f"The observations differ from POGEMA's with {settings}.")
print(f"All observations of {len(KINDS)} episodes equal POGEMA's own, key for key.")

for seed, world in product(range(100), MAPS):
    settings = {"seed": seed, "num_agents": 6, "max_episode_steps": 48, "collision_system": "soft", **world}
    settings |= {"on_target": "finish", "observation_type": "POMAPF"}
    env = parallel_env(instance_of(settings))
    env.reset(seed=0)
    cells, actions, ours = np.array(env.instance.starts), [], []
    for joint in np.random.default_rng(seed).integers(5, size=(48, 6)).tolist():
        if env.agents:
            for name, info in env.step(dict(zip(env.possible_agents, joint)))[4].items():
                cells[env.possible_agents.index(name)] = info["vertex"]
            actions.append(joint)
            ours.append(cells - env.instance.starts)
    if not np.array_equal(
        ours, [[own["xy"] for own in step] for step in call("episode", settings, actions)[1:]]
    ):
        sys.exit(f"Random actions lead elsewhere than in POGEMA with {settings}.")
print("With on_target: finish, random actions move every agent as POGEMA does.")

for dynamics in (None, Delay(0.2), WrongTurn(0.05)):
    instances = list(map(InstanceSampler(random_map(16, 16), 8, dynamics), range(5)))
    results = compare({"A*": PogemaAgent(Remote())}, instances, 2, on_collision="block", progress=False)
    if results.errors():
        sys.exit("\n".join(results.errors()))
    print(dynamics, results.episodes[["success", "efficiency"]].mean().round(2).to_dict())
pogema.stdin.close()
pogema.wait()
