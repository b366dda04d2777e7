"""Result tables, the summary and the folder that holds them.

Start with result.py, and then tables.py.
"""
