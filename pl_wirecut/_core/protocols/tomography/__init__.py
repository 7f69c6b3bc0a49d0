"""The subexperiments that fill a fragment's table, and the table from their results."""
