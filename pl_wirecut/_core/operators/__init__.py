"""Helpers for PennyLane's operators and tapes, which know nothing of cutting."""
