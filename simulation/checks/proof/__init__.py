"""Prove a region of starts from which a law brings its plant to rest. See docs/guides/proof.md.

Read from `proof`, which takes only steps that it has verified, with `core` and `patches`.
`search` proposes the steps, and `verify` replays stored ones.
`basin` measures how much of the true region they hold.

`loop` states the closed loop, and `tape` turns it into data. `machine` runs the compiled code on
that: `affine` bounds formulas, `flow` and `motion` carry a set, and `sets` flies it to its goal.
"""
