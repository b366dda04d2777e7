"""Linear algebra that knows operators and matrices, and no genetics. Start with pcg.py.

lanczos.py estimates log determinants from products alone, and nystrom.py spectra. cholesky/ is the sparse factor.
"""
