"""Which of a solution's claims hold for the episodes that were played.

One of our planners plans for the instance that it is given and follows its solution, so its claims are kept.
Any other method may return a solution for another instance, or not follow it, so its claims are checked.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from evaluation.running.cases import Case
from evaluation.running.libraries import is_ours
from evaluation.running.play import OUTCOME, play
from ndmapf_env import InputError
from ndmapf_env.arrays import FloatArray
from ndmapf_env.protocol import plays_as
from planners import validate
from planners.bounds import cost_tolerance
from planners.solution import Guarantees

CLAIMS = ("expected_cost", "lower_bound", "collision_bound", "optimal")
_COLLISIONS = OUTCOME.index("collisions")

Claims = dict[str, Any]
"""Some of the `CLAIMS`, by name. The key "withheld" says why others are left out."""


def _as_stated(solution: Guarantees) -> Claims:
    return {name: np.asarray(getattr(solution, name)).item() for name in CLAIMS}


def _is_followed(solution: Guarantees, case: Case, outcomes: FloatArray) -> bool:
    return not case.lifelong and np.array_equal(play(solution, case).outcomes, outcomes)


def _validated(solution: Guarantees, case: Case) -> Claims:
    is_for_this_instance = solution.instance.fingerprint == case.instance.fingerprint
    cause = "the validator disputes them" if is_for_this_instance else "it was planned for another instance"
    if not hasattr(solution, "action"):  # The validator takes policies, and this is a sequence of actions.
        return _as_stated(solution) if is_for_this_instance else {"withheld": cause}
    check = validate(case.instance, solution)
    bound = solution.collision_bound
    true = {
        "expected_cost": check.expected_cost,
        "collision_bound": float(bound) if check.confirms_bound(bound) else check.collision_range()[1],
    }
    if is_for_this_instance and not check.disputes(solution):
        return _as_stated(solution) | true
    return true | {"withheld": cause}


def proven_claims(solution: Guarantees, agent: Any, case: Case, outcomes: FloatArray) -> Claims:
    """Return the claims that hold for `case`, on which `agent` played episodes with these `outcomes`."""
    is_our_planner = is_ours(type(agent)) and plays_as(agent, type(agent)) and "plan" not in vars(agent)
    if is_our_planner and solution.instance.fingerprint == case.instance.fingerprint:
        return _as_stated(solution) | {"bound_is_ours": True}
    try:
        if _is_followed(solution, case, outcomes):
            return _validated(solution, case) | {"bound_is_ours": False}
        return {"withheld": "the method did not follow it"}
    except InputError as error:
        return {"withheld": f"they could not be checked on this instance ({str(error).rstrip('.')})"}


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
    best = min((own["expected_cost"] for own in kept if own.get("collision_bound") == 0), default=np.inf)
    for at, own in enumerate(kept):
        if own.get("lower_bound", 0) > best + cost_tolerance(best):
            kept[at] = {name: own[name] for name in ("expected_cost", "collision_bound")}
            kept[at]["withheld"] = "another safe solution costs less than its lower bound"
    return kept
