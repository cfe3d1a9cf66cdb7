"""What markcox raises and warns with."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A fault in the study, an argument or the data, which trying again cannot cure.

    The message says where, what and what to do. It reaches logs, so it never holds a patient id
    or a value from a patient's row.
    """


class FitWarning(UserWarning):
    """The fit went on, but something was left out or could not be estimated."""


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence, with a leading space, that suggests the nearest choice; or nothing."""
    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    return f" Did you mean '{by_folded[nearest[0]]}'?" if nearest else ""
