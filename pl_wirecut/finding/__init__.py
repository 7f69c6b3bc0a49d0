"""Choosing the parts and the cuts that make a circuit fit."""

from pl_wirecut.finding.automatic import AutoCutter
from pl_wirecut.finding.offers import Pricing
from pl_wirecut.finding.placing import Rules, find_cuts, place_cuts
from pl_wirecut.finding.sweep import Limits

__all__ = ["AutoCutter", "Limits", "Pricing", "Rules", "find_cuts", "place_cuts"]
