"""The registry certifier for mandate-bound agent payments on Canton.

`validator.wallet` is for controllers and agents, `validator.certifier` is the daemon, and
`validator.sandbox` is a simulated ledger for tests.
"""

from validator import aliases

aliases.install()
