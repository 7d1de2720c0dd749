"""Record PIBT's episodes as a Minari dataset, clone it with a linear model, and compare the two."""

import os
import sys
import tempfile

import gymnasium
import minari
import numpy as np

from evaluation import BatchPolicy, compare
from ndmapf_env import parallel_env, preset
from planners import PIBT

EPISODES = int(sys.argv[1]) if len(sys.argv) > 1 else 100
ACTIONS, RIDGE = 5, 1.0

with tempfile.TemporaryDirectory() as os.environ["MINARI_DATASETS_PATH"]:
    recorder = minari.DataCollector(gymnasium.make("ndmapf/tiny-team-v1"), record_infos=True)
    twin, teacher = parallel_env("tiny"), PIBT()  # PIBT reads the form "dict", of the same episode.
    for seed in range(EPISODES):
        recorder.reset(seed=seed)
        obs, _ = twin.reset(seed=seed)
        teacher.plan(twin.instance)
        while twin.agents:
            actions = teacher.act(obs)
            recorder.step(np.array(list(actions.values())))
            obs = twin.step(actions)[0]
    dataset = recorder.create_dataset("ndmapf/tiny/pibt-v0", algorithm_name="PIBT")
    episodes = list(dataset.iterate_episodes())
print(f"{sum(episode.infos['success'][-1] for episode in episodes)} of {len(episodes)} recorded episodes won")

# The team's observation is the agents' flat vectors, end to end.
chosen = np.concatenate([episode.actions for episode in episodes]).ravel()
seen = np.concatenate([episode.observations[:-1] for episode in episodes]).reshape(len(chosen), -1)
weights = np.linalg.solve(seen.T @ seen + RIDGE * np.eye(seen.shape[1]), seen.T @ np.eye(ACTIONS)[chosen])

mine = BatchPolicy(lambda flat: flat @ weights, observation="flat")
results = compare({"clone": mine, "pibt": "pibt"}, [preset("tiny", "test")(0)], episodes=10, max_cycles=64)
print(results.summary()[["success", "home", "efficiency"]])
