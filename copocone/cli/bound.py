"""`copocone bound`."""

from typing import Any

import click

from copocone.cli import report
from copocone.cli.messages import complain, exit_status, explanation, say, say_json
from copocone.errors import CopoconeError
from copocone.problem_names import PROBLEMS
from copocone.saving import check_writable


@click.command()
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@click.option("--problem", type=click.Choice(PROBLEMS, case_sensitive=False), help="What the files pose.")
@click.option("--inner", metavar="NAME", default="P+N", show_default=True, help="The inner cone, or 'none'.")
@click.option("--outer", metavar="NAME", default="adaptive", show_default=True, help="The outer cone, or 'none'.")
@click.option("-r", "r", metavar="N", type=int, default=0, show_default=True, help="The level of the cones.")
@click.option("--solver", metavar="NAME", default="auto", show_default=True, help="An engine, or a PICOS solver.")
@click.option("--tol", metavar="T", type=float, default=1e-6, show_default=True, help="The relative accuracy.")
@click.option("--gap", metavar="G", type=float, help="Choose and strengthen the cones until this gap is reached.")
@click.option("--certificate", metavar="OUT", help="Write an exact proof of the bounds to this file.")
@click.option("--time-limit", metavar="S", type=float, help="Seconds for each file.")
@click.option("--seed", metavar="N", type=int, default=0, show_default=True, help="The seed of the searches.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object for each file.")
def bound(
    files: tuple[str, ...],
    problem: str | None,
    as_json: bool,
    gap: float | None,
    certificate: str | None,
    **options: Any,
) -> None:
    """Bound the optimum of the problem in each FILE from both sides."""
    from copocone.reading import read

    options.update({side: None for side in ("inner", "outer") if options[side].lower() == "none"})
    if certificate:
        check_writable(certificate, sparing=files)
    status = 0
    for place, file in enumerate(files):
        try:
            model = read(file, problem)
            bounds = (
                model.bound(**options)
                if gap is None
                else model.refine(gap, **{k: options[k] for k in ("time_limit", "solver", "seed")})
            )
        except CopoconeError as error:
            complain("error", explanation(error))
            status = max(status, exit_status(error))
            continue
        if as_json:
            say_json(report.as_record(file, model.problem, bounds))
        else:
            say("\n" * (place > 0) + report.as_text(file, model.problem, bounds))
        if certificate:
            bounds.certificate().save(certificate)
        if bounds.status == "interrupted":
            break
    click.get_current_context().exit(status)
