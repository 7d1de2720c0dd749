"""Exact questions about a few agents at once, answered by reachability over their joint states."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from itertools import combinations, product

from ndmapf_env.model.graph import Graph
from ndmapf_env.model.instance import Instance
from planners.budget import Budget
from planners.lowlevel.presence import NOWHERE
from planners.policy import TIME_SHIFT, Policy

Position = tuple[int, int]
"""(vertex, 0) when standing, or (outcome, steps left) in transit."""

Successor = tuple[Position, frozenset[int]]
"""A position one timestep on, and the places held in getting there."""


def stepper(graph: Graph, exit_place: int) -> Callable[[Position, int], list[Successor]]:
    """Return a function that gives the possible steps from a position under an action.

    On its `exit_place` the agent has vanished.
    """
    table = graph.outcomes

    def go(outcome: int, left: int) -> Successor:
        target, place = int(table.target[outcome]), int(table.place[outcome])
        return (
            ((outcome, left - 1), frozenset([place]))
            if left > 1
            else ((target, 0), frozenset([place, int(table.place_of[target])]))
        )

    @cache
    def steps(position: Position, action: int) -> list[Successor]:
        if position[1]:
            return [go(*position)] if action == 0 else []
        if table.place_of[position[0]] == exit_place:
            return [(position, frozenset())] if action == 0 else []
        move = position[0] * graph.num_actions + action
        return [go(at, int(table.duration[at])) for at in range(table.first[move], table.first[move + 1])]

    return steps


def first_conflict(
    graph: Graph, starts: Sequence[int], exits: Sequence[int], policies: Sequence[Policy], budget: Budget
) -> int | None:
    """Return the key of the earliest possible collision of two policies over all time, if there is one."""
    steppers = [stepper(graph, place) for place in exits]

    def onward(agent: int, position: Position, time: int) -> list[Successor]:
        return steppers[agent](position, 0 if position[1] else policies[agent].action(position[0], time))

    supports = [{(start, 0)} for start in starts]
    time = max(policy.horizon for policy in policies)
    for now in range(time):
        budget.check()
        moves = [
            [step for at in support for step in onward(agent, at, now)]
            for agent, support in enumerate(supports)
        ]
        mine, theirs = ({place for _, held in made for place in held} for made in moves)
        if mine & theirs:
            return (now + 1) << TIME_SHIFT | min(mine & theirs)
        supports = [{position for position, _ in made} for made in moves]
    # Both policies are stationary now, so a pair of positions that has come up before brings nothing new.
    layer = list(product(supports[0], supports[1]))
    seen = set()
    while layer:
        following = []
        for one, other in layer:
            budget.check()
            for (mine_at, my_places), (theirs_at, their_places) in product(
                onward(0, one, time), onward(1, other, time)
            ):
                if my_places & their_places:
                    return (time + 1) << TIME_SHIFT | min(my_places & their_places)
                if (mine_at, theirs_at) not in seen:
                    seen.add((mine_at, theirs_at))
                    following.append((mine_at, theirs_at))
        layer = following
        time += 1
    return None


def _joint_steps(
    options: Sequence[list[Successor]], taken: frozenset[int] = frozenset()
) -> Iterator[tuple[Position, ...]]:
    if not options:
        yield ()
        return
    for position, held in options[0]:
        if not held & taken:
            yield from ((position, *rest) for rest in _joint_steps(options[1:], taken | held))


def _stuck(graph: Graph, starts: Iterable[int], goals: Sequence[int], vanishes: bool, budget: Budget) -> bool:
    steppers = [stepper(graph, goal if vanishes else NOWHERE) for goal in goals]
    begin, end = (tuple((vertex, 0) for vertex in ends) for ends in (starts, goals))
    stack = [begin]
    seen = {begin}
    while stack and end not in seen:
        options = [
            [step for action in range(graph.num_actions) for step in steps(at, action)]
            for steps, at in zip(steppers, stack.pop())
        ]
        for joint in _joint_steps(options):
            budget.check()
            if joint not in seen:
                seen.add(joint)
                stack.append(joint)
    return end not in seen


def is_provably_infeasible(instance: Instance, budget: Budget) -> bool:
    """Return whether the agents must collide on the way to their goals, even if they choose the outcomes.

    It tries the pairs and then the whole team, where the joint states are few enough. False proves nothing.
    """
    graph, starts, goals = (
        instance.graph.plain,
        instance.start_indices.tolist(),
        instance.goal_indices.tolist(),
    )
    team = tuple(range(len(starts)))
    groups = [*combinations(team, 2), team] if graph.num_vertices <= 300 and len(team) <= 20 else []
    return any(
        _stuck(
            graph,
            [starts[agent] for agent in group],
            [goals[agent] for agent in group],
            instance.vanishes,
            budget,
        )
        for group in groups
        if graph.num_vertices ** len(group) <= 100_000
    )
