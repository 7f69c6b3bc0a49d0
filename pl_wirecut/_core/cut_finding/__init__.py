"""Automatic cut finding: choose the cuts, and the groups of terms, that make a circuit fit."""

from pl_wirecut._core.cut_finding.auto_cutter import AutoCutter, Problem
from pl_wirecut._core.cut_finding.candidates import Pricing
from pl_wirecut._core.cut_finding.decompose import opened
from pl_wirecut._core.cut_finding.least_error import ErrorMinimiser
from pl_wirecut._core.cut_finding.placement import SearchOptions, find_cuts, place_cuts
from pl_wirecut._core.cut_finding.ranking import Objective
from pl_wirecut._core.cut_finding.sweep import FragmentLimits

__all__ = [
    "AutoCutter",
    "ErrorMinimiser",
    "FragmentLimits",
    "Objective",
    "Pricing",
    "Problem",
    "SearchOptions",
    "find_cuts",
    "opened",
    "place_cuts",
]
