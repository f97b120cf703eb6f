"""This package reads tables as people save them, and refuses to guess where a file is ambiguous.

`source` and `workbook` turn a file into blocks of text. `heading` finds the delimiter and the names in the first block,
unless `monthly_index` finds a climate index there. `body` parses the rows, and `table` holds the resulting columns.
`series` then reads a table as a time series, and `design` reads one as a regression's data. A gap is a missing value,
and a run is one trajectory of a series.
"""
