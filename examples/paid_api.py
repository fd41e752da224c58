"""An API that charges for its data. docs/reference/buyer.md shows how to run it.

python paid_api.py KEY_FILE VALIDATOR_URL PORT
"""

import sys
from pathlib import Path

import uvicorn
from fastapi import FastAPI

from validator.wallet import load_key
from validator.x402 import PaymentMiddleware

key_file, validator, port = sys.argv[1:]

app = FastAPI()
app.add_middleware(
    PaymentMiddleware,
    validator=validator,
    key=load_key(Path(key_file)),
    prices={"GET /prices": "0.50", "GET /history": "30"},
)


@app.get("/prices")
def prices() -> dict[str, str]:
    return {"wheat": "231.40"}


@app.get("/history")
def history() -> dict[str, list[str]]:
    return {"wheat": ["198.10", "214.75", "231.40"]}


uvicorn.run(app, port=int(port))
