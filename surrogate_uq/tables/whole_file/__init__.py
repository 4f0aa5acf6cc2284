"""Files that are one table throughout: delimited text and workbooks."""
