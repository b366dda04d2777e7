"""The optional sections of the job file, one a module."""
