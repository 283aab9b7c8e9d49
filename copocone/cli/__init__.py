"""The command line. A command imports what it needs when it runs, so that `--help` is quick."""

import click

from copocone import __version__
from copocone.cli.bound import bound
from copocone.cli.check import check
from copocone.cli.cones import cones
from copocone.cli.messages import PoliteGroup
from copocone.cli.verify import verify
from copocone.runtime import compilation


@click.group(cls=PoliteGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="copocone")
def main() -> None:
    """Lower and upper bounds for copositive and completely positive programs."""
    compilation.announce_always()


main.add_command(bound)
main.add_command(check)
main.add_command(cones)
main.add_command(verify)
