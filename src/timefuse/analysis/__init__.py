"""The whole job, from a file to a report. The command line is a thin caller of this."""
