"""Where buckets are kept. The names here are what a custom backend needs."""

from tokenweir.backends.conformance import check_backend, check_sync_backend
from tokenweir.backends.engine import apply_batch
from tokenweir.backends.protocol import Batch, RateLimiterBackend, Reading, Reply, SyncRateLimiterBackend
from tokenweir.backends.state import FamilyState

__all__ = [
    "Batch",
    "FamilyState",
    "RateLimiterBackend",
    "Reading",
    "Reply",
    "SyncRateLimiterBackend",
    "apply_batch",
    "check_backend",
    "check_sync_backend",
]
