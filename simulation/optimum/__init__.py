"""The best that is physically possible: optimal-control solvers on CasADi and IPOPT.

Callers need `solve.py` and `solution.py`. A solve picks `starts/`, applies one of the `methods/`
to the `model/`, which gives an `nlp/`, and ends with `checking/`.
"""
