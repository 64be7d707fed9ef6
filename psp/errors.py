"""The errors that users see, each as one message."""

import difflib
from collections.abc import Iterable


class PspError(Exception):
    """The work could not be done: no convergence, a full disk. Exit status 1.

    Examples
    --------
    >>> issubclass(psp.InputError, psp.PspError)  # so one clause catches both
    True
    """


class InputError(PspError, ValueError):
    """The user's input is wrong. The message names the place, the cause and a mend. Status 2.

    Examples
    --------
    >>> try:
    ...     psp.load_problem("lunar-decent")
    ... except psp.InputError as error:
    ...     print(error)
    lunar-decent: no such file or built-in problem. Did you mean 'lunar-descent'?
    """


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that points to the nearest known word, or else lists them."""
    words = list(known)
    by_lower_case = {candidate.lower(): candidate for candidate in words}
    nearest = difflib.get_close_matches(word.lower()[:100], by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    if not words:
        return "There are none to choose from."
    return f"Choose from: {', '.join(words[:30])}{', ...' if len(words) > 30 else ''}."
