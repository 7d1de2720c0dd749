"""Which of a solution's claims hold for the episodes that were played.

One of our planners plans for the instance that it is given and follows its solution, so its claims are kept.
Any other method may return a solution for another instance, or not follow it, so its claims are checked.
So are all claims if the actual dynamics differ from the model.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from evaluation.running.cases import Case
from evaluation.running.libraries import is_ours
from evaluation.running.play import OUTCOME, play
from ndmapf_env import InputError, Instance
from ndmapf_env.arrays import FloatArray
from ndmapf_env.checks import MAX_CYCLES
from ndmapf_env.protocol import plays_as
from planners import validate
from planners.bounds import cost_tolerance
from planners.solution import Guarantees

CLAIMS = ("expected_cost", "lower_bound", "collision_bound", "optimal")
_DOUBLINGS = 8
_COLLISIONS = OUTCOME.index("collisions")

Claims = dict[str, Any]
"""Some of the `CLAIMS`, by name. The key "withheld" says why others are left out."""


def as_stated(solution: Guarantees) -> Claims:
    return {name: np.asarray(getattr(solution, name)).item() for name in CLAIMS}


def _is_followed(solution: Guarantees, case: Case, outcomes: FloatArray) -> bool:
    return not case.lifelong and np.array_equal(play(solution, case).outcomes, outcomes)


def _as_played(instance: Instance) -> Instance:
    """Return an instance whose model is the actual dynamics, with the middle of any range of p."""
    if instance.actual is None:
        return instance
    return Instance.unchecked(instance.actual_graph, instance.start_states, instance.goal_indices, "", "")


def _has_hidden_rates(instance: Instance) -> bool:
    return instance.actual_dynamics is not None and instance.actual_dynamics.has_range


def _is_for(solution: Guarantees, instance: Instance) -> bool:
    is_alike = solution.instance.model_fingerprint == _as_played(instance).model_fingerprint
    return is_alike and solution.instance.vanishes == instance.vanishes and not _has_hidden_rates(instance)


def _validated(solution: Guarantees, instance: Instance) -> Claims:
    is_for_this_instance = _is_for(solution, instance)
    if is_for_this_instance:
        cause = "the validator disputes them"
    elif solution.instance.vanishes != instance.vanishes:
        cause = "it was planned for another on_goal"
    elif solution.instance.model_fingerprint == instance.model_fingerprint:
        cause = "they are about the model, and the actual dynamics differ"
    else:
        cause = "it was planned for another instance"
    if not hasattr(solution, "action"):  # The validator takes policies, and this is a sequence of actions.
        return as_stated(solution) if is_for_this_instance else {"withheld": cause}
    check = validate(_as_played(instance), solution, on_goal="vanish" if instance.vanishes else "stay")
    if _has_hidden_rates(instance):  # What is possible is the same for all rates, but no probability is.
        return ({"collision_bound": 0.0} if check.safe else {}) | {"withheld": cause}
    if not is_for_this_instance:  # A tighter bound would take seconds, and there is no claim to confirm.
        return {
            "expected_cost": check.expected_cost,
            "collision_bound": check.collision_bound,
            "withheld": cause,
        }
    bound = solution.collision_bound
    true = {
        "expected_cost": check.expected_cost,
        "collision_bound": float(bound) if check.confirms_bound(bound) else check.collision_range()[1],
    }
    return true | {"withheld": cause} if check.disputes(solution) else as_stated(solution) | true


def proven_claims(solution: Guarantees, agent: Any, case: Case, outcomes: FloatArray) -> Claims:
    """Return the claims that hold for `case`, on which `agent` played episodes with these `outcomes`."""
    is_our_planner = is_ours(type(agent)) and plays_as(agent, type(agent)) and "plan" not in vars(agent)
    instance = case.instance.with_on_goal(case.on_goal)
    if is_our_planner and _is_for(solution, instance):
        return as_stated(solution) | {"bound_is_ours": True}
    try:
        if is_our_planner or _is_followed(solution, case, outcomes):
            return _validated(solution, instance) | {"bound_is_ours": False}
        return {"withheld": "the method did not follow it"}
    except InputError as error:
        return {"withheld": f"they could not be checked on this instance ({str(error).rstrip('.')})"}


def longer_limits(claims: Claims, rules: Mapping[str, Any]) -> list[int]:
    """Return the step limits to try in turn if a solution is cut off, or none if it may never finish.

    A blocked move takes a solution where it has not planned to be.
    """
    is_safe = claims.get("collision_bound") == 0
    finishes = np.isfinite(claims["expected_cost"]) if "expected_cost" in claims else is_safe
    if not finishes or rules["on_goal"] == "next" or (rules["on_collision"] == "block" and not is_safe):
        return []
    limits = {min(rules["max_cycles"] << doublings, MAX_CYCLES) for doublings in range(1, _DOUBLINGS + 1)}
    return sorted(limits - {rules["max_cycles"]})


def without_contradictions(jobs: Sequence[tuple[Claims, FloatArray]]) -> list[Claims]:
    """Take each job's claims and outcomes on one instance, and drop the claims that the run refutes.

    This also covers the jobs of earlier releases, which stored claims without a check.
    """
    kept: list[Claims] = [
        {"withheld": "it was called safe and collided"}
        if claims.get("collision_bound") == 0 and outcomes[:, _COLLISIONS].any()
        else claims
        for claims, outcomes in jobs
    ]
    safe = [own for own in kept if own.get("collision_bound") == 0]
    best = min((own.get("expected_cost", np.inf) for own in safe), default=np.inf)
    for at, own in enumerate(kept):
        if own.get("lower_bound", 0) > best + cost_tolerance(best):
            kept[at] = {name: own[name] for name in ("expected_cost", "collision_bound")}
            kept[at]["withheld"] = "another safe solution costs less than its lower bound"
    return kept
