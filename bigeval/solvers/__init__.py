"""Linear algebra that knows operators and matrices, and no genetics. Start with pcg.py.

lanczos.py and nystrom.py estimate log determinants and spectra from products alone. cholesky/ is the sparse factor.
"""
