"""Commands."""

import typer

commands = typer.Typer(help="Be told of what your agents do.", no_args_is_help=True)
