"""Plots, tables and the HTML report.

Each kind of result has a folder of its own here, which is discovered, and which holds three files:

- `tables.py` has its sentences and tables, and registers with `views.terminal_tables` and `views.page_of`.
  It does not import matplotlib, which a command that writes no report need not wait for.
- `figures.py` has its plots, and registers with `views.plots`.
- `page.html` has the macros `summary(fit)` and `sections(fit)` for its own report, and `in_job(fit, job)`
  if it can be part of a job. There, `tables.NAME` is the `tables.py` of the folder NAME.

Every table that a page shows is also a sheet of the workbook, named by the heading above it.
"""
