"""The job schema and the model language.

Start with schema.py for the keys, and model.py for what a model means.
"""
