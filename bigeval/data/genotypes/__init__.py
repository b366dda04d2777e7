"""Genotypes: their files, quality control, and products with the packed calls. See docs/genotype-files.md.

Start with formats.py for files, and markers.py for products.
"""
