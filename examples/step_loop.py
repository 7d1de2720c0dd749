"""Random legal actions in the PettingZoo env."""

from ndmapf_env import Delay, Instance, WrongTurn, parallel_env

instance = Instance.on_grid(
    ["....", ".@..", "...."],
    starts=[(0, 0), (2, 3)],
    goals=[(2, 3), (0, 0)],
    dynamics=[Delay(0.2), WrongTurn(0.1, cells=[(1, 2)])],
)
env = parallel_env(instance, max_cycles=20, render_mode="ansi")
obs, infos = env.reset(seed=0)
while env.agents:
    actions = {name: env.action_space(name).sample(obs[name]["action_mask"]) for name in env.agents}
    obs, rewards, terminations, truncations, infos = env.step(actions)
print(env.render())
print(infos["agent_0"]["result"])
