"""Prove a region of starts from which a law brings its plant to rest. See docs/proof.md.

`loop` states the closed loop, and `tape` turns it into data for the compiled code of `affine`,
`flow`, `cells` and `points`, which `machine` runs. `search` proposes a `Proof`, by way of `rest`
and `growth`. `verify` needs neither: it trusts only `core`, `patches` and the compiled bounds.
"""
