"""Genotypes: their files, quality control, and products with the packed calls. See docs/genotype-files.md."""
