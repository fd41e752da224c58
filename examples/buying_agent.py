"""An agent that buys URLs under its delegation, and saves each receipt as receipt-N.json.

python buying_agent.py KEY_FILE DELEGATION_FILE VALIDATOR_URL LEDGER_ADDRESS URL...

It is for a delegation from `canton-mandate delegate`. An agent from `agent add` needs its grant
too, and docs/guides/agent-developer.md has a program for such an agent.
"""

import asyncio
import sys
from pathlib import Path

import httpx

from validator.ledger import Ledger, LedgerSettings
from validator.wallet import Mandate, ValidatorClient, load_key
from validator.x402 import MandateClientScheme, PayingTransport, receipt_of, refusal_of


async def main(key_file: str, delegation: str, registry: str, address: str, *urls: str) -> None:
    key = load_key(Path(key_file))
    mandate = Mandate.from_bundles(key.did, [Path(delegation).read_bytes()])
    async with (
        ValidatorClient(registry, key) as validator,
        Ledger(LedgerSettings(address=address)) as ledger,
    ):
        wallet = await validator.wallet(ledger)
        scheme = MandateClientScheme(validator, wallet, mandate, receipt_format="hybrid-pqc")
        async with httpx.AsyncClient(transport=PayingTransport(scheme)) as http:
            for number, url in enumerate(urls, 1):
                response = await http.get(url)
                print(response.status_code, refusal_of(response) or response.text)
                if receipt := receipt_of(response):
                    Path(f"receipt-{number}.json").write_text(receipt)


asyncio.run(main(*sys.argv[1:]))
