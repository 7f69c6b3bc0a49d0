"""The kinds of cut. Each says what its sides run, and how their results are joined."""
