"""Formulas: parse, print, simplify, evaluate and compile."""
