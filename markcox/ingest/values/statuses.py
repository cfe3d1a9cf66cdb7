"""What a fill's status means, in words and in the codes of each kind of feed."""

from markcox.study.sources import Feed, Source

_WORDS = {
    "new": "n new original paid dispensed filled active valid complete completed final",
    "revision": "revise revised revision correction corrected update updated amended adjusted "
    "adjustment",
    "resubmission": "resubmission resubmitted rebill rebilled",
    "void": "v void voided cancel canceled cancelled cancellation delete deleted deletion reversed",
    "reversal": "reversal reverse",
    "rejected": "rejected denied",
    "partial": "partial",
}
_STATUSES = {word: status for status, words in _WORDS.items() for word in words.split()}
_STATUSES |= {"new record": "new", "partial fill": "partial"}

_ASAP = {"00": "new", "01": "revision", "02": "void"}
_CODES: dict[Feed | None, dict[str, str]] = {
    None: _ASAP,
    "asap-4.1": _ASAP,
    "asap-4.2": _ASAP,
    "cclf": {"0": "new", "1": "void", "2": "resubmission"},
    "pde": {"A": "revision", "D": "void", "R": "resubmission"},
    "ncpdp": {"B1": "new", "B2": "void", "B3": "revision"},
}
# The dispensing status of pharmacy claims: a partial fill, and then its completion.
PARTS = {"p": "1", "c": "2"}


def status_meanings(source: Source) -> dict[str, str]:
    return _STATUSES | _CODES[source.feed] | source.status_codes
