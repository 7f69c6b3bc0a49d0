"""From results to tables, and from tables to values. Array code that any framework can trace."""
