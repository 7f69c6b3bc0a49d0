"""Helpers that know nothing of cutting: arrays, stated limits and progress bars."""
