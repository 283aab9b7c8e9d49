"""`copocone bound`: its options."""

from typing import Any

import click
from click.core import ParameterSource

from copocone.cli.messages import complain
from copocone.formats.problem_names import PROBLEMS

FOR_CONES = ("inner", "outer", "r", "tol")


@click.command()
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@click.option("--problem", type=click.Choice(PROBLEMS, case_sensitive=False), help="What the files pose.")
@click.option("--sense", type=click.Choice(("min", "max"), case_sensitive=False), help="Which way, for a bare matrix.")
@click.option("--inner", metavar="NAME", default="P+N", show_default=True, help="The inner cone, or 'none'.")
@click.option("--outer", metavar="NAME", default="adaptive", show_default=True, help="The outer cone, or 'none'.")
@click.option("-r", "r", metavar="N", type=int, default=0, show_default=True, help="The level of the cones.")
@click.option("--solver", metavar="NAME", default="auto", show_default=True, help="An engine, or a PICOS solver.")
@click.option("--tol", metavar="T", type=float, default=1e-6, show_default=True, help="The relative accuracy.")
@click.option("--gap", metavar="G", type=float, help="Close the gap to this, by cuts, a tree or stronger cones.")
@click.option("--time-limit", metavar="S", type=float, help="Seconds for each file.")
@click.option("--node-limit", metavar="N", type=click.IntRange(min=0), help="With --gap, the most nodes of the tree.")
@click.option("--start", metavar="FILE.sol", help="With --gap, begin with the point in this solution file.")
@click.option("--seed", metavar="N", type=int, default=0, show_default=True, help="The seed of the searches.")
@click.option("--no-symmetry", is_flag=True, help="Do not reduce the relaxations by the problem's symmetry.")
@click.option("--certificate", metavar="OUT", help="Write an exact proof here; for several files, a folder.")
@click.option("--solution", metavar="OUT", help="Write the best point as a .sol file; for several files, a folder.")
@click.option("--plot", metavar="OUT", help="Draw the bounds closing here; for several files, a folder.")
@click.option(
    "--jobs", metavar="N", type=click.IntRange(min=1), help="Share the files, or one file's tree, over N processes."
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")
@click.option("--output", metavar="CSV", help="Add a row for each file here, and skip those that have one.")
@click.option("--log", is_flag=True, help="Print the log, also if standard error is not a terminal.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object for each file.")
@click.pass_context
def bound(context: click.Context, /, **given: Any) -> None:
    """Bound the optimum of the problem in each FILE from both sides.

    A FILE may be a folder of instances, or - for standard input.
    """
    from copocone.cli.bounding import Bounding, Request
    from copocone.contract import registry

    if given["jobs"] and given["scheduler"]:
        raise click.UsageError("--jobs and --scheduler exclude each other")
    options = {name: given.pop(name) for name in (*FOR_CONES, "gap", "solver", "time_limit", "seed")}
    if options["gap"] is None and (given["start"] is not None or given["node_limit"] is not None):
        raise click.UsageError("--start and --node-limit need --gap, such as --gap 1e-4")
    if (node_limit := given.pop("node_limit")) is not None:
        options["node_limit"] = node_limit
    if given.pop("no_symmetry"):
        options["symmetry"] = False
    options.update({side: None for side in ("inner", "outer") if options[side].lower() == "none"})
    stated = {name for name in FOR_CONES if context.get_parameter_source(name) is not ParameterSource.DEFAULT}
    if options["gap"] is not None:
        options = _for_refine(options, stated)
    else:
        del options["gap"]
        if "inner" not in stated:
            options["inner"] = registry.DEFAULT_INNER
        if options["r"] and not stated & {"inner", "outer"}:
            complain("warning", "-r has no effect on the default cones, which have no levels: try --inner K")
    context.exit(Bounding(Request(options=options, **given)).run())


def _for_refine(options: dict[str, Any], stated: set[str]) -> dict[str, Any]:
    """The options of `refine`. Of those for the cones, it takes an inner cone that was stated, at its level."""
    from copocone.contract import registry

    taken = {name: value for name, value in options.items() if name not in FOR_CONES}
    inner = options["inner"] if "inner" in stated else None
    if inner is not None:
        taken["inner"] = registry.resolve(inner, options["r"], "inner", "inner") if options["r"] else inner
    if stated - ({"inner", "r"} if inner else set()):
        complain("warning", "--gap chooses the cones itself, so --outer and --tol are ignored, and -r without --inner")
    return taken
