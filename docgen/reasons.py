"""The reasons for a rejection, in the order in which they are checked."""

from docgen.markdown import code, described, table
from validator.rules import Reason
from validator.rules.conditions import CONDITIONS, Condition
from validator.rules.remedies import REMEDIES


def render() -> str:
    return table(["Reason", "Rejected when", "Remedy", "Clause"], map(_row, Reason))


def _row(reason: Reason) -> list[str]:
    clause, text = CONDITIONS.get(reason, Condition("", ""))
    return [code(reason), described(reason, text), described(reason, REMEDIES.get(reason)), clause]
