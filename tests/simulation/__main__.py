"""Run many seeds of the simulation, or show that it catches each removed safeguard."""

import argparse
import logging
import os
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import nullcontext

from tests.simulation.safeguards import SAFEGUARDS, without
from tests.simulation.story import Result, play


def attempt(seed, removed=None):
    with without(removed) if removed else nullcontext():
        try:
            return play(seed)
        except Exception:
            return Result([traceback.format_exc()], {}, "")


def first_failure(seeds, removed):
    failures = ((seed, attempt(seed, removed).faults) for seed in seeds)
    return next(((seed, faults[0]) for seed, faults in failures if faults), None)


def soak(pool, seeds):
    struck, failed = Counter(), 0
    for count, result in enumerate(pool.map(attempt, seeds, chunksize=10), 1):
        struck.update(result.struck)
        if result.faults:
            failed += 1
            print(
                f"FAIL {result.faults[0]}\n  python -m tests.simulation --seed {seeds[count - 1]}"
            )
        if count % 250 == 0:
            print(f"{count} of {len(seeds)}", file=sys.stderr, flush=True)
    print(f"{len(seeds) - failed} of {len(seeds)} seeds pass, through:")
    for name, count in sorted(struck.items()):
        print(f"{count:>9}  {name}")
    return not failed


def remove_each(pool, seeds, names):
    missed = 0
    for search in as_completed(
        searches := {pool.submit(first_failure, seeds, n): n for n in names}
    ):
        failure = search.result()
        said = failure and f"seed {failure[0]}: {failure[1].strip().splitlines()[-1]}"
        print(f"without {searches[search]:<22}{said or 'NOT CAUGHT'}", flush=True)
        missed += not failure
    return not missed


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
    parser.add_argument("--seeds", type=int, default=10_000, help="how many")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seed", type=int, help="replay this one, with the daemons' log")
    parser.add_argument("--without", nargs="*", choices=SAFEGUARDS, help="these, or each")
    options = parser.parse_args()
    logging.getLogger("validator").addHandler(logging.NullHandler())
    if options.seed is not None:
        logging.basicConfig(format="%(levelname)s %(message).200s")
        logging.getLogger("validator").setLevel(logging.DEBUG)
        result = attempt(options.seed, *(options.without or ())[:1])
        print(*result.faults or ["It passes."], f"history {result.digest}", sep="\n")
        return not result.faults
    seeds = range(options.first, options.first + options.seeds)
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        if options.without is None:
            return soak(pool, seeds)
        return remove_each(pool, seeds, options.without or SAFEGUARDS)


if __name__ == "__main__":
    sys.exit(not main())
