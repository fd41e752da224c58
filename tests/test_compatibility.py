"""Programs that were written against the released version keep working."""

import subprocess
import sys
from importlib import import_module

import pytest

from validator.aliases import MOVED

RELEASED = {
    "validator.certifier": "Certifier HistoryError Runtime Settings SettingsError load_settings",
    "validator.certifier.settings": "ledger_from_environment ProviderSettings SettingsError",
    "validator.x402.buyer": "MandateClientScheme PaymentDeclined",
    "validator.x402.facilitator": "Facilitator",
    "validator.x402.mcp": "Tools serve_http serve_stdio",
}


@pytest.mark.parametrize("path", MOVED)
def test_an_old_path_gives_the_very_module_that_has_moved(path):
    module = import_module(path)
    assert module is import_module(MOVED[path])
    assert module.__spec__.name == MOVED[path]


@pytest.mark.parametrize("path", RELEASED)
def test_released_names_are_where_they_were(path):
    assert [name for name in RELEASED[path].split() if not hasattr(import_module(path), name)] == []


def test_the_resolvers_released_path_needs_no_import_of_the_validator():
    subprocess.run([sys.executable, "-c", "import resolvers.flights"], check=True)
