"""Playing recorded actions again, without their method."""

import numpy as np

from evaluation.running.cases import Case
from evaluation.running.play import as_outcomes
from ndmapf_env.arrays import FloatArray, IntArray
from ndmapf_env.model.graph import WAIT
from ndmapf_env.sim.episodes import Episodes

_BATCH_SIZE = 256


def outcomes_of(case: Case, steps: IntArray, actions: IntArray, with_mask: bool = False) -> FloatArray:
    """Replay the first episodes, which take `steps` of the actions each, and return their outcomes.

    After its steps, all agents of an episode wait.
    """
    begins = steps.cumsum() - steps
    parts = []
    options = case.options if with_mask else case.replay_options
    episodes = Episodes(case.instance, min(len(steps), _BATCH_SIZE), options)
    for first in range(0, len(steps), _BATCH_SIZE):
        episodes.reset(case.seeds[: len(steps)][first : first + _BATCH_SIZE])
        while len(episodes.live):
            live = first + episodes.live
            is_recorded = episodes.time < steps[live]
            chosen = np.full((len(live), case.instance.num_agents), WAIT)
            chosen[is_recorded] = actions[begins[live[is_recorded]] + episodes.time]
            episodes.step(chosen)
        parts.append(as_outcomes(episodes.episode_statistics()))
    return np.concatenate(parts)
