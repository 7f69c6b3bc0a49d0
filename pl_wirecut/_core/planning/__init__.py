"""Planning: find a marked circuit's fragments and cuts, from its structure alone."""
