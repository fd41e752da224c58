"""The real certifier and store against the simulated ledger, with everything going wrong.

One seed fixes a whole run: time is virtual, there are no threads or sockets, and every random
choice comes from the seed. `story` is what happens, `faults` how it fails, and `audit` a separate
model of what must hold afterwards. `python -m tests.simulation --help` runs it.
"""
