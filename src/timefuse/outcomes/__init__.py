"""Label and weight the rows of a table, and screen it for mistakes."""
