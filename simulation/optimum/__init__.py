"""The best that is physically possible: optimal-control solvers on CasADi and IPOPT."""
