"""What a protocol of your own needs. These names are stable; the manual has an example."""

from pl_wirecut._core.planning.partition import Fragment
from pl_wirecut._core.protocols.base import Cost, Job, Protocol
from pl_wirecut._core.protocols.static import whole_table
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.publishing import publish
from pl_wirecut._core.reconstruction.contraction import Table, contract

__all__ = ["Cost", "Fragment", "Job", "Protocol", "Table", "Task", "contract", "whole_table"]

publish(__name__, Cost, Fragment, Job, Protocol, Table, Task, contract, whole_table)
