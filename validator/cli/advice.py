"""What to do next, for an error whose own message does not say."""

import errno
import re
from contextvars import ContextVar

command = ContextVar("command", default="canton-mandate")
"""The command that is running, without its arguments."""

_VERBS = (
    "accept|add|approve|ask|call|change|check|chmod|choose|correct|decline|delete|enrol|export"
    "|finish|fund|give|have|install|keep|leave|let|list|look|lower|make|mend|move|name one|open"
    "|pass|pay|put|raise|remove|rename|renew|repeat|replace|restore|retry|revoke|run|save|say"
    "|see|send|set|sign|start|stop|take|tell|try|upgrade|upload|use|wait|write"
)
_QUOTED = re.compile(r"(?<!\w)'[^']*'")
_ADVICE = re.compile(
    rf"(?:^|[.:;,?] )(?:so |then |or |and )?(?:{_VERBS}|do not) (?!is |are |has |was |of )"
    r"|\bthe (?:operator|owner|controller|agent) (?:can|must|begins|repeats) "
    r"|\bmakes one with `|[.:] `[^`]+` (?:lists|shows|stops) "
    r"|\bdid you mean |\bis [^.:;]* (?:right|in use)\?",
    re.IGNORECASE,
)

NO_KEY = "Check the path, or make a key with `canton-mandate key new FILE`."
_DOCTOR = "run `canton-mandate doctor`"
_PATH = "Check the path, and that you may use it."
# A validator's answer arrives as text and a status, so these causes are known by their words.
_BY_WORDS = {
    r"^cannot reach the validator": "Check that it is running and that --validator is its address."
    " To try things out, start one with `canton-mandate up`.",
    r"the registry API at ": "Check the URL of the token's registry API, and try again.",
    r"not as a validator does": "Check that --validator is the address of a validator's API.",
    r"\bis not enrolled|\bis no authority": "Check the DID, or have the operator enrol it with"
    " `canton-mandate enroll`.",
    r"\.key: cannot read it: No such": NO_KEY,
    r"\.toml: cannot read it: No such": "Check --config, or write one with `canton-mandate init`.",
    r"cannot read it: |cannot write |there is no archive": _PATH,
    r"passphrase": "Run it again with the right passphrase, typed or in CANTON_MANDATE_PASSPHRASE.",
    r"knows no instruction": "Check the id. `canton-mandate verdicts` lists those that are stored.",
    r"cannot be trusted": "Run `canton-mandate audit` to find all that was changed in the store.",
    r"grant is not registered": "Run `canton-mandate grant list` to see your grants.",
    r"^nothing was (?:signed|given)$": "Run the command again with the terms that you want.",
    r"\bexists(?:,? and |$)": "Choose another path, or move that file away.",
}


def with_advice(problem: object, advice: str | None = None) -> str:
    """One line that ends with a next step: the given one, the message's own, or one we choose."""
    text = str(problem).rstrip()
    if not advice and _ADVICE.search(_QUOTED.sub("''", text)):
        return text
    known = (step for words, step in _BY_WORDS.items() if re.search(words, text))
    advice = advice or next(known, None) or _by_kind(problem)
    return f"{text}{'' if text.endswith(('.', '?', '!')) else '.'} {advice}"


def _see_help() -> str:
    return f"Run `{command.get()} --help` to see what it takes."


def _correct_it() -> str:
    return f"Correct that and try again, or see `{command.get()} --help`."


def _by_kind(problem: object) -> str:
    if isinstance(problem, OSError):
        return _for_system(problem)
    if not isinstance(problem, Exception):
        return _see_help()
    from resolvers import Unavailable, Unresolvable
    from validator.certifier import HistoryError
    from validator.ledger import LedgerError
    from validator.runtime import SettingsError
    from validator.signing.prepared import Unsafe
    from validator.store import StoreError, StoreUnavailable
    from validator.wallet import IdempotencyConflict, OutcomeUnknown, ValidatorError

    if isinstance(problem, LedgerError):
        return _for_ledger(problem.code.name, problem.may_have_succeeded)
    if isinstance(problem, ValidatorError):
        return _for_status(problem.status)
    steps = {
        OutcomeUnknown: "Do not pay anew: repeat the command with the same --idempotency-key.",
        IdempotencyConflict: "Use a new key for a new payment, or the first terms for a retry.",
        Unsafe: "Do not sign it by other means. Ask the operator why it differs from your request.",
        Unresolvable: "Check the DID's spelling, and that its document is published.",
        Unavailable: "Check that the DID's host can be reached, and try again.",
        SettingsError: f"Correct the settings, and {_DOCTOR} to check them.",
        StoreUnavailable: f"Check that the database at store.url is running, and {_DOCTOR}.",
        StoreError: f"Check store.url, and {_DOCTOR}.",
        HistoryError: f"Check ledger.address and store.url, and {_DOCTOR}.",
    }
    return next((step for kind, step in steps.items() if isinstance(problem, kind)), _correct_it())


def _for_system(error: OSError) -> str:
    if error.errno == errno.EADDRINUSE:
        return "Stop the program that has that port, or choose another port."
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return "Free some disk space, and run the command again."
    return _PATH if error.filename else "Check the files and addresses that the command was given."


def _for_ledger(code: str, may_have_succeeded: bool) -> str:
    if code in ("UNAUTHENTICATED", "PERMISSION_DENIED"):
        return "Check the ledger user's token and rights with the participant's administrator."
    step = "Check the participant's log for the cause."
    if code in ("UNAVAILABLE", "DEADLINE_EXCEEDED"):
        step = "Check that the participant is running, at --ledger or the setting ledger.address."
    caution = " If this sent funds, see `canton-mandate balance` before you repeat it."
    return step + caution * may_have_succeeded


def _for_status(status: int | None) -> str:
    if status in (401, 403):
        return "Check that --key is the right key, and ask the operator whether its DID is known."
    if status == 429:
        return "Wait a little and try again, or ask the operator for a higher limit."
    if status is None or status >= 500:
        return f"If it goes on, ask the validator's operator to {_DOCTOR}."
    return _correct_it()
