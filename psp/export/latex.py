"""The former place of `psp.formula.latex`."""

from psp_control.psp.formula.latex import formula_to_latex, name_to_latex

__all__ = ["formula_to_latex", "name_to_latex"]
