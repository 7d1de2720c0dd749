"""DeltaPolicyCBS plans once, and then plays through act(obs)."""

from ndmapf_env import parallel_env, preset
from planners import DeltaPolicyCBS, validate

instance = preset("grid-mixed", "test")(0)
planner = DeltaPolicyCBS(time_limit=60)
solution = planner.plan(instance)
print(solution)
print("The validator finds it safe:", validate(instance, solution).safe)

env = parallel_env(instance)
for seed in range(3):
    obs, infos = env.reset(seed=seed)
    while env.agents:
        obs, rewards, terminations, truncations, infos = env.step(planner.act(obs))
    print(infos["agent_0"]["result"])
