"""Numba loops on plain arrays. No I/O and no objects.

Start with jit.py for the one policy of compilation, and parents.py for the pedigree.
"""
