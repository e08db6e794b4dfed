"""A run in words, tables and figures: the HTML report, and the summary for a terminal or a notebook."""
