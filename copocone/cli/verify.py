"""`copocone verify`."""

from typing import Any

import click

from copocone.cli.messages import say
from copocone.formats.problem_names import PROBLEMS


@click.command()
@click.argument("certificate")
@click.option("--against", metavar="FILE", help="Also check that it is about the problem in this file.")
@click.option("--problem", type=click.Choice(PROBLEMS, case_sensitive=False), help="What that file poses.")
@click.option("--sense", type=click.Choice(("min", "max"), case_sensitive=False), help="Which way, for a bare matrix.")
@click.option("--explain", is_flag=True, help="Print the proof in words too.")
def verify(certificate: str, against: str | None, problem: str | None, sense: str | None, explain: bool) -> None:
    """Check a CERTIFICATE in exact arithmetic, and print what it proves."""
    import copocone

    if against is None and (problem or sense):
        raise click.UsageError("--problem and --sense describe the file of --against, which is missing")
    loaded = copocone.Certificate.load(certificate)
    given: Any = copocone.read(against, problem, sense) if against is not None and (problem or sense) else against
    statement = copocone.verify(loaded, given)
    if explain:
        from copocone.proofs.explanation import explanation

        statement = explanation(statement, loaded.content)
    say(f"Verified. {statement}")
