"""The options of an analysis, each defined once for Python, the command line and study files."""
