"""`ndmapf plan`, `verify` and `fetch`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from evaluation.cli.comparing import at_most_a_screen
from evaluation.cli.problem import ProblemOptions, takes_problem


@takes_problem
def plan(
    out: Annotated[Path, Option(help="The solution file to write.")],
    problem: ProblemOptions,
    method: Annotated[
        str, Option(help="dpcbs, lns or independent, with options as in lns:risk=0.001.")
    ] = "dpcbs",
    time_limit: Annotated[float | None, Option(help="The planner's time limit, in seconds.")] = None,
    on_goal: Annotated[str | None, Option(help="stay or vanish. Default: the instance's rule.")] = None,
    plot: Annotated[
        Path | None, Option(help="Also draw the potential presence over time, to this PNG.")
    ] = None,
) -> None:
    """Plan policies and save them."""
    instance = problem.one_instance()
    from evaluation.outputs import require_room_for_archive, require_room_for_picture, save_figure
    from evaluation.running.methods import parse_method
    from ndmapf_env.checks import check_choice

    recipe = parse_method(method).limited(time_limit)
    check_choice(recipe.target.lower(), "policy planner", ["dpcbs", "lns", "independent"])
    recipe.check()
    require_room_for_archive(out, "solution")
    if plot:
        require_room_for_picture(plot)
    solution = recipe.build().plan(instance, on_goal)
    solution.save(out)
    verdict = "proven optimal" if solution.optimal else f"lower bound {solution.lower_bound:.6f}"
    if solution.stopped_by != "proof":
        verdict += f" (stopped by {solution.stopped_by})"
    risk = "safe" if solution.safe else f"P(collision) <= {solution.collision_bound:.3g}"
    print(f"Expected cost {solution.expected_cost:.6f}, {verdict}, {risk}. Wrote {out}.")
    if plot:
        from evaluation.reporting.plots import plot_presence

        save_figure(plot_presence(solution), plot)


def _verify_run(folder: Path) -> None:
    from evaluation.verification.run import verify

    faults, episodes, found, unchecked = verify(folder)
    if faults or found is None:
        print(f"{folder} does not hold:", *at_most_a_screen(faults, "faults"), sep="\n")
        raise Exit(1)
    print(found.to_text(), end="\n\n")
    print("Not checked:", *(f"- {line}" for line in unchecked), sep="\n")
    print(f"The stored actions give all {episodes} episodes that were played again, and the tables.")


@takes_problem
def verify(
    solution: Annotated[
        Path,
        Argument(
            metavar="PATH",
            help="The folder of a run or a score. Or a file that `ndmapf plan` wrote, with its instance "
            "named as for that command.",
        ),
    ],
    problem: ProblemOptions,
) -> None:
    """Check a run's figures by its stored actions, or a solution's claims. Exits with 1 if one is false."""
    if solution.is_dir():
        return _verify_run(solution)
    instance = problem.one_instance()
    from planners import Solution, validate
    from planners.solution import stored_fields

    # Without the lower bound a false cost still loads, so that the true one can be named.
    fields = stored_fields(solution, instance)
    fields["lower_bound"] = 0.0
    loaded = Solution(**fields)
    check = validate(loaded.instance, loaded)
    risk = (
        "safe"
        if check.safe
        else f"not safe: {len(check.conflicts)} conflicts, P(collision) <= {check.collision_bound:.3g}"
    )
    print(f"Expected cost {check.expected_cost:.6f}, {risk}.")
    faults = check.disputes(loaded)
    if faults:
        print(f"The file is wrong: {'; '.join(faults)}.")
        raise Exit(1)
    Solution.load(solution, instance)  # This refuses a lower bound above the cost of a safe solution.
    if check.confirms(loaded):
        print("The file's cost and collision bound hold.")
    else:
        low, high = check.collision_range()
        print(
            f"The file's cost holds. Its collision bound of {loaded.collision_bound:.3g} could not be "
            f"checked: this check proves only that the probability is between {low:.3g} and {high:.3g}."
        )


def fetch(
    zips: Annotated[
        list[Path] | None, Option("--zip", help="Unpack this file, and download nothing. May be repeated.")
    ] = None,
    url: Annotated[str | None, Option(help="Download from this address in place of movingai.com.")] = None,
    into: Annotated[
        Path | None, Option(help="The folder for the data. Default: the user's cache folder.")
    ] = None,
) -> None:
    """Get the MovingAI maps and scenarios, so that commands find them by name."""
    from ndmapf_env.files import fetch as source
    from ndmapf_env.files.data import cache_folder

    folder = into or cache_folder()
    print(f"{source.fetch(folder, zips or (), url or source.SITE)} files are in {folder}.\n{source.CREDIT}")
