"""Several sensors that each filter their own readings of one target (Govaers, chapter 13)."""

from kalmon.filters.distributed.accumulated import AccumulatedFilter, Trajectory
from kalmon.filters.distributed.exact import DistributedFilter
from kalmon.filters.distributed.fusion import LocalFilters, fuse, fuse_correlated

__all__ = [
    "AccumulatedFilter",
    "DistributedFilter",
    "LocalFilters",
    "Trajectory",
    "fuse",
    "fuse_correlated",
]
