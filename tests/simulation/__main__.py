"""Run many seeds of the simulation, or show that it catches each removed safeguard."""

import argparse
import logging
import os
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import nullcontext
from functools import partial

from tests.simulation.safeguards import SAFEGUARDS, without
from tests.simulation.signer_story import play as play_signer
from tests.simulation.story import Result, play
from tests.support.postgres import Postgres
from validator.ledger import protos
from validator.runtime.runtime import ease_garbage_collection


def attempt(seed, removed=None, postgres=None, signer=False):
    story = play_signer if signer or (removed or "").startswith("signer-") else play
    with without(removed) if removed else nullcontext():
        try:
            return story(seed, postgres)
        except Exception:
            return Result([traceback.format_exc()], {}, "")


def first_failure(seeds, removed):
    failures = ((seed, attempt(seed, removed).faults) for seed in seeds)
    return next(((seed, faults[0]) for seed, faults in failures if faults), None)


def soak(pool, seeds, postgres, signer):
    struck, failed = Counter(), 0
    results = pool.map(partial(attempt, postgres=postgres, signer=signer), seeds, chunksize=10)
    for count, result in enumerate(results, 1):
        struck.update(result.struck)
        if result.faults:
            failed += 1
            replay = f"--seed {seeds[count - 1]}{' --postgresql' if postgres else ''}"
            replay += " --signer" * signer
            print(f"FAIL {result.faults[0]}\n  python -m tests.simulation {replay}", flush=True)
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
    parser.add_argument("--postgresql", action="store_true", help="on a server that it starts")
    parser.add_argument("--signer", action="store_true", help="on a token with no gate")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    options = parser.parse_args()
    if options.postgresql and options.without is not None:
        parser.error("--without runs on SQLite only")
    with Postgres(is_durable=False) if options.postgresql else nullcontext() as postgres:
        return run(options, postgres)


def run(options, postgres):
    logging.getLogger("validator").addHandler(logging.NullHandler())
    protos.services()  # Loaded now, so that the garbage collector never walks them.
    ease_garbage_collection()
    if options.seed is not None:
        logging.basicConfig(format="%(levelname)s %(message).200s")
        logging.getLogger("validator").setLevel(logging.DEBUG)
        result = attempt(
            options.seed, next(iter(options.without or ()), None), postgres, options.signer
        )
        print(*result.faults or ["It passes."], f"history {result.digest}", sep="\n")
        return not result.faults
    seeds = range(options.first, options.first + options.seeds)
    with ProcessPoolExecutor(options.processes) as pool:
        if options.without is None:
            return soak(pool, seeds, postgres, options.signer)
        return remove_each(pool, seeds, options.without or SAFEGUARDS)


if __name__ == "__main__":
    sys.exit(not main())
