"""What a search's time limit covers, and the bounds on the work around it."""

_SPARE_SHARE, _LEAST_SPARE = 0.15, 8.0  # of the limit, and seconds


def spare_seconds(limit: float) -> float:
    """For each job beside the search: the optimum before it and after it, and the fresh flights."""
    return max(_LEAST_SPARE, _SPARE_SHARE * limit)


def what_it_covers(limit: float) -> str:
    return (
        f"The limit of {limit:g} s is for the search. Compiling, the classical design and the "
        "checks of the law come on top. So do two tries at the optimum and the fresh flights, "
        f"each for at most about {spare_seconds(limit):.0f} s."
    )
