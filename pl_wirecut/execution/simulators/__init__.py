"""Short cuts and workarounds for PennyLane's simulators. None of them changes a result."""
