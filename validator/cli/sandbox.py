"""Commands for trying things out."""

from pathlib import Path
from typing import Annotated

import typer

from validator.cli.common import REFUSED, blocking, fail, say, until_stopped

commands = typer.Typer()

_MAX_DAR_BYTES = 32 * 1024 * 1024


@commands.command()
@blocking
async def sandbox(
    port: Annotated[
        int,
        typer.Option(
            min=0,
            max=65535,
            help="The port on which to serve the Ledger API. With 0, a free port is chosen.",
        ),
    ] = 6865,
    finality: Annotated[
        float,
        typer.Option(
            min=0,
            metavar="SECONDS",
            help="How many seconds the simulated ledger takes to commit each command.",
        ),
    ] = 0,
    coin_port: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=65535,
            help="Also simulate Canton Coin, and serve its registry API on this port.",
        ),
    ] = None,
) -> None:
    """Run only a simulated ledger, on 127.0.0.1.

    The ledger forgets everything when it stops. To run a validator and a shop as well, use `up`.
    """

    async def serve() -> None:
        import asyncio
        from contextlib import AsyncExitStack

        from validator.sandbox import Simulator

        async with Simulator(port, finality=finality) as simulator, AsyncExitStack() as stack:
            if coin_port:
                from validator.sandbox.coin_registry import serve_coin

                coin, url = await stack.enter_async_context(
                    serve_coin(simulator.address, coin_port)
                )
                say(f"The registry API of {coin.instrument} is at {url}")
            say(f"The simulator (not Canton) is listening on {simulator.address}")
            await asyncio.Event().wait()

    await until_stopped(serve())


@commands.command()
@blocking
async def demo(
    ledger: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT",
            help="Run the demo on the Canton participant at this address instead of on a"
            " simulated ledger.",
        ),
    ] = None,
    dar: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="First upload this DAR file of the reference token to the participant. This"
            " needs --ledger.",
        ),
    ] = None,
    story: Annotated[
        str | None,
        typer.Argument(
            metavar="[coin|x402]",
            help="Run another demo. `coin` pays with a token that does not itself wait for"
            " verdicts, and `x402` pays for calls to an HTTP API.",
        ),
    ] = None,
    serve: Annotated[
        bool,
        typer.Option(
            "--serve",
            help="Keep making payments, and serve the operator's console, until you stop the"
            " command.",
        ),
    ] = False,
    port: Annotated[
        int, typer.Option(min=1, max=65535, help="The port on which --serve serves the console.")
    ] = 8202,
) -> None:
    """Watch an agent pay within its mandate, and fail to pay beyond it."""
    from validator.files import naming, read_bytes
    from validator.ledger.settings import parse_address
    from validator.sandbox.demo import Attempt, DemoError, Exchange, Heading, play

    if serve and (story or ledger or dar):
        fail(
            "--serve runs its own demo on its own simulated ledger. Leave out the demo's"
            " name, --ledger and --dar."
        )
    if story not in (None, "coin", "x402"):
        fail("there is no such demo. Give coin or x402, or leave the name out.")
    if story == "coin":
        from validator.sandbox.demo_coin import play
    if story == "x402":
        from validator.sandbox.demo_x402 import play
    if dar and not ledger:
        fail("--dar needs --ledger: the simulator runs no Daml")

    async def show() -> bool:
        with naming("--ledger"):
            address = ledger and parse_address(ledger)
        with naming(dar):
            package = read_bytes(dar, limit=_MAX_DAR_BYTES) if dar else None
        as_expected = True
        async for line in play(address, package):
            if isinstance(line, Heading):
                say()
                say(line.text, bold=True)
                continue
            if isinstance(line, Attempt):
                payment = line.payment
                say(f"  {line.story:<30}{line.amount:>12}  ", nl=False)
                ending = " ".join(filter(None, [payment.state, payment.reason_code]))
                say(ending, fg="red" if payment.reason else "green")
                if payment.reason:
                    say(f"      {payment.reason.partition(': ')[2]}", dim=True)
            elif isinstance(line, Exchange):
                say(f"  {line.text}")
            else:
                say(f"  {line.name:<30}{line.value:>12}")
            if not line.as_expected:
                as_expected = False
                say("      ^ this is not what should have happened", fg="red", bold=True)
        return as_expected

    try:
        if serve:
            return await until_stopped(_serve(port))
        as_expected = await show()
    except DemoError as error:
        fail(error)
    if not as_expected:
        fail("the demo did not go as expected", REFUSED)
    return None


async def _serve(port: int) -> None:
    from validator.sandbox.traffic import serve

    async for url, token in serve(port):
        say("Three agents are paying on a simulated ledger. Ctrl-C stops it.")
        say(f"  Console  {url}/console/", bold=True)
        say(f"  Token    {token}")
        say(f"  Also     {url}/livez, /readyz and /metrics")
