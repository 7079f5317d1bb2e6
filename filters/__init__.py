"""Compiled Kalman filters, for one entity or a batch. docs/filters.md is the guide."""

from kalmon.filters.adaptive import AdaptiveFilter
from kalmon.filters.base import Filter
from kalmon.filters.gaussian import GaussianFilter, Information
from kalmon.filters.joint import BoundedParameters, neural_filter
from kalmon.filters.limits import probability_past, time_to_limit
from kalmon.filters.models import (
    LinearMotion,
    LinearSensor,
    Motion,
    Sensor,
    constant_velocity,
    random_walk,
)
from kalmon.filters.points import PointRule, unscented
from kalmon.filters.results import Estimate, State, Status, Track
from kalmon.filters.smoothing import smooth
from kalmon.filters.tuning import tune_by_swarm, tune_recursively
from kalmon.filters.variants import StrongTrackingFilter, ThreeStageBank, TwoStageFilter

__all__ = [
    "AdaptiveFilter",
    "BoundedParameters",
    "Estimate",
    "Filter",
    "GaussianFilter",
    "Information",
    "LinearMotion",
    "LinearSensor",
    "Motion",
    "PointRule",
    "Sensor",
    "State",
    "Status",
    "StrongTrackingFilter",
    "ThreeStageBank",
    "Track",
    "TwoStageFilter",
    "constant_velocity",
    "neural_filter",
    "probability_past",
    "random_walk",
    "smooth",
    "time_to_limit",
    "tune_by_swarm",
    "tune_recursively",
    "unscented",
]
