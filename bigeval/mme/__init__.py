"""Henderson's mixed model equations, C x = b, which large jobs never form.

Start with operator.py, the product with C, and equations.py, which solves with it. design.py lays the unknowns out,
records.py and residual.py give W' inv(R) W, priors.py gives inv(G), and problem.py says what defines them all.
"""
