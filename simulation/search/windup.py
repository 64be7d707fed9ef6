"""A design whose integrals take in small errors only.

An integral that sums a large first error overshoots, and one that is slow enough not to leaves an
offset. Clipping what it sums is the usual way out, and no small edit leads there. The margins stay
as they were.
"""

import numpy as np

from psp_control.psp.formula.nodes import Call, Formula, call
from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.objective import Samples
from psp_control.psp.search.sampling import sampled

_SMALL = 0.1  # of the signal at the start


def with_clipped_integrals(design: Candidate, samples: Samples) -> Candidate:
    """`samples` are of flights, and begin with a start."""

    def clipped(node: Formula) -> Formula:
        if not isinstance(node, Call):
            return node
        if node.op != "integral":
            return call(node.op, *map(clipped, node.args))
        limit = _SMALL * abs(float(np.ravel(sampled(node.args[0], samples))[0]))
        if not 0 < limit < np.inf:
            return node
        return call("integral", call("clip", node.args[0], -limit, limit))

    return Candidate.of([*map(clipped, design.program.written_out())], design.free).simplified()
