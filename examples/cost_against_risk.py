"""What a proven chance of a collision buys. Writes cost_against_risk.png."""

from matplotlib.figure import Figure

from ndmapf_env import Delay, InstanceSampler
from ndmapf_env.generators import empty_map
from planners import PolicyLNS

instance = InstanceSampler(empty_map(8, 8), agents=14, dynamics=Delay(0.1))(0)
risks = [1e-6, 1e-4, 1e-3, 1e-2, 1e-1, 0.5]
safe, *risky = (PolicyLNS(risk=risk, iterations=200).plan(instance) for risk in [0, *risks])
for solution in [safe, *risky]:
    print(f"P(collision) <= {solution.collision_bound:.1e}: expected cost {solution.expected_cost:.2f}")

figure = Figure(layout="constrained")
axes = figure.add_subplot(xscale="log", xlabel="allowed probability of any collision", ylabel="expected cost")
axes.plot(risks, [solution.expected_cost for solution in risky], marker="o", label="PolicyLNS")
axes.axhline(safe.expected_cost, linestyle="--", color="grey", label="PolicyLNS, safe")
axes.legend()
figure.savefig("cost_against_risk.png")
