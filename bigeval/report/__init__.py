"""report.html: one page, with no script and no link to anything else, made from the summary and the tables.

Start with write.py.
"""
