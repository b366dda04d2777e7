"""The job schema and the model language."""
