"""Three aircraft on one-way taxiways with uncertain times. Writes taxiway.json and taxiway.gif."""

from evaluation import compare
from ndmapf_env import Instance
from planners import PIBT, DeltaPolicyCBS, Independent

edges = [
    # Pushback takes 2 steps, or 4 if the tug is late.
    ("gate 1", "apron", [(0.7, "apron", 2), (0.3, "apron", 4)]),
    ("gate 2", "apron", [(0.7, "apron", 2), (0.3, "apron", 4)]),
    ("apron", "gate 2", 2),
    ("apron", "junction", 2),
    ("junction", "apron", 2),
    ("junction", "hold west", 3),
    ("junction", "hold east", 3),
    # A landing aircraft may miss the rapid exit and roll on to the far one.
    ("runway", "rapid exit", [(0.8, "rapid exit", 1), (0.2, "far exit", 3)]),
    ("rapid exit", "junction", 1),
    ("far exit", "rapid exit", 2),
]
positions = {
    "gate 1": (2, 0), "gate 2": (4, 0), "apron": (3, 1), "junction": (3, 2.2), "hold west": (0, 2.6),
    "hold east": (6, 2.6), "runway": (1, 4), "rapid exit": (3, 3.3), "far exit": (5, 4),
}  # fmt: skip
starts, goals = ["gate 1", "gate 2", "runway"], ["hold west", "hold east", "gate 2"]
instance = Instance.on_graph(edges, starts, goals, positions=positions, name="taxiway")
instance.save("taxiway.json")

results = compare(
    {"DeltaPolicyCBS": DeltaPolicyCBS(), "PIBT": PIBT(), "Independent": Independent()}, [instance]
)
print(results.summary()[["success", "collisions", "cost"]])
results.replay("taxiway.gif", ["DeltaPolicyCBS", "Independent"])
