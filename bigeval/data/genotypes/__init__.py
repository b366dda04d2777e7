"""Genotypes: their files, quality control, and products with the packed calls. See docs/genotype-files.md.

Start with formats.py for reading files, files.py for storing them, and markers.py for products.
"""
