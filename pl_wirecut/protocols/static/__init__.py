"""The static protocol."""

from pl_wirecut.protocols.static.listed import whole_table
from pl_wirecut.protocols.static.protocol import Static

__all__ = ["Static", "whole_table"]
