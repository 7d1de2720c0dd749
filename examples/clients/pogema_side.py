"""The half of with_pogema.py that runs in POGEMA's own venv. It answers calls on its standard input."""

import pickle
import sys

from plain_values import plain, rich
from pogema import BatchAStarAgent, GridConfig, pogema_v0

agent = BatchAStarAgent()  # Put your own here.


def episode(settings, actions):
    """The observations of POGEMA's own simulator under these actions."""
    env = pogema_v0(GridConfig(**settings))
    return [env.reset()[0], *(env.step(list(joint))[0] for joint in actions)]


if __name__ == "__main__":
    calls = {"act": agent.act, "reset_states": agent.reset_states, "episode": episode}
    while sys.stdin.buffer.peek(1):
        name, arguments = pickle.load(sys.stdin.buffer)
        pickle.dump(plain(calls[name](*rich(arguments))), sys.stdout.buffer)
        sys.stdout.buffer.flush()
