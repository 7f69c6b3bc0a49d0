"""Automatic cut finding: choose the cuts, and the groups of terms, that make a circuit fit."""

from pl_wirecut._core.cut_finding.auto_cutter import AutoCutter
from pl_wirecut._core.cut_finding.candidates import Pricing
from pl_wirecut._core.cut_finding.placement import SearchOptions, find_cuts, place_cuts
from pl_wirecut._core.cut_finding.sweep import FragmentLimits

__all__ = ["AutoCutter", "FragmentLimits", "Pricing", "SearchOptions", "find_cuts", "place_cuts"]
