"""Errors for mistyped words that suggest the right one."""

import difflib
from collections.abc import Iterable

from lfgnn.errors import UsageError


def unknown(what: str, word: object, known: Iterable[str]) -> UsageError:
    """The error for a `word` that is none of the `known` ones."""
    choices = list(known)
    close = difflib.get_close_matches(str(word).lower(), choices, n=1, cutoff=0.5)
    hint = f"did you mean '{close[0]}'? " if close else ""
    return UsageError(f"unknown {what} '{word}'; {hint}the choices are {', '.join(choices)}")


def check_choice(what: str, word: object, known: Iterable[str]) -> None:
    """Raise UsageError unless `word` is one of the `known` ones."""
    choices = list(known)
    if word not in choices:
        raise unknown(what, word, choices)
