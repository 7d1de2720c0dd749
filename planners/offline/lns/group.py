"""A group of agents that respond to each other, and to those in a table."""

from typing import Any

from planners.lowlevel.responses import BestResponses, Response


class Group:
    """Holds the `routes` of a group while it is replanned. `close` takes them out of the table again.

    Unless it `keeps_entries`, the other members enter the table anew for each response. That is slower for
    a large group, but a safe search cannot remove a route from cells that it shares.
    """

    def __init__(self, responses: BestResponses, routes: dict[int, Response], keeps_entries: bool) -> None:
        self._responses = responses
        self._keeps_entries = keeps_entries
        self._entered: list[Response] = []
        self.routes = routes

    def _show(self, routes: list[Response]) -> None:
        for route in self._entered:
            if route not in routes:
                self._responses.remove(route)
        for route in routes:
            if route not in self._entered:
                self._responses.add(route)
        self._entered = routes

    def close(self) -> None:
        self._show([])

    def respond(self, agent: int, state_space: Any, penalty: float, least_conflicts: float | None) -> float:
        """Compute a member's best response, unless it has at most `least_conflicts`. Return its conflicts."""
        responses = self._responses
        self._show([route for member, route in self.routes.items() if member != agent])
        if least_conflicts is None or responses.conflicts(self.routes[agent]) > least_conflicts:
            self.routes[agent] = responses.respond(state_space, penalty)
        conflicts = responses.conflicts(self.routes[agent])
        if not self._keeps_entries:
            self.close()
        return conflicts
