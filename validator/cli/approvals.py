"""Commands."""

import typer

commands = typer.Typer(help="Answer the payments that wait for your approval.")
