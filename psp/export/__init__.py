"""Write a law as C, Python, MATLAB, LaTeX or SymPy."""
