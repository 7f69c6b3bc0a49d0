"""The static protocol, whose subexperiments need no feed-forward and run in one batch."""

from pl_wirecut._core.protocols.static.all_settings import whole_table
from pl_wirecut._core.protocols.static.protocol import Static

__all__ = ["Static", "whole_table"]
