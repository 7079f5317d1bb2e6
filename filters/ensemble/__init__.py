"""Ensemble filters, for models too large for a covariance matrix.

The state is an array of members (members, n). To predict, move each member by your model, with its
noise. A filter here does the update, drawing from the generator that you pass.
"""

from kalmon.filters.ensemble.analysis import Analysis
from kalmon.filters.ensemble.cholesky import CholeskyFilter, Sampled, SamplingFilter, chain
from kalmon.filters.ensemble.inflation import EnsembleFilter, taper

__all__ = [
    "Analysis",
    "CholeskyFilter",
    "EnsembleFilter",
    "Sampled",
    "SamplingFilter",
    "chain",
    "taper",
]
