"""Finds the lane for a model, following live changes of the configuration and keeping within the caps."""

import inspect
import threading
from collections.abc import Callable
from time import monotonic

from tokenweir import _checks
from tokenweir.config import ConfigSource, PerModelConfig
from tokenweir.errors import CardinalityLimitExceededError
from tokenweir.limiter.lane import Lane
from tokenweir.limiter.layout import Layout, Shape
from tokenweir.limiter.options import Options


class Registry:
    def __init__(
        self,
        source: ConfigSource,
        options: Options,
        lock: threading.RLock,
        new_lane: Callable[[Layout], Lane],
        kick: Callable[[Lane], None],
    ) -> None:
        if not isinstance(source, PerModelConfig) and (not callable(source) or inspect.iscoroutinefunction(source)):
            raise TypeError(
                "the configuration must be a PerModelConfig, or a plain function from a model's name to one, "
                f"not {type(source).__name__}"
            )
        self.is_live = not isinstance(source, PerModelConfig)
        self.lanes: dict[str, Lane] = {}
        self._source = source
        self._options = options
        self._lock = lock
        self._new_lane = new_lane
        self._kick = kick
        self._models: dict[str, tuple[Lane, PerModelConfig]] = {}
        self._defined_by: dict[str, str] = {}
        """For each family, the model whose configuration it has."""

    def resolve(self, model: str) -> tuple[Lane, PerModelConfig]:
        known = self._models.get(model) if type(model) is str else None
        if known is None:
            model = _checks.name(model, "model")
            self._within("max_alias_length", len(model), "characters in a model's name")
        elif not self.is_live:
            return known
        config = self._config_for(model)
        if known and known[1] is config and known[0].layout.config is config:
            return known
        family = config.model_family or model
        lane = self.lanes.get(family)
        changed = lane is not None and not lane.layout.follows(config)
        if changed:
            self._check_agreement(family, model, config)
        with self._lock:
            if model not in self._models:
                self._within("max_aliases", len(self._models) + 1, "model names")
            lane = self.lanes.get(family)
            if lane is None:
                self._within("max_model_families", len(self.lanes) + 1, "model families")
                lane = self.lanes[family] = self._new_lane(self._layout(family, config))
                lane.used_at = monotonic()
                self._defined_by[family] = model
            elif changed:
                lane.reconfigure(self._layout(family, config, lane.layout.shape), monotonic())
                self._defined_by[family] = model
                self._kick(lane)
            self._models[model] = lane, config
            return lane, config

    def reshape(self, lane: Lane, shape: Shape) -> None:
        with self._lock:
            before = lane.layout
            after = self._layout(before.plan.family, before.config, shape)
            if after.plan == before.plan:
                before.shape = shape
            else:
                lane.reconfigure(after, monotonic())
                self._kick(lane)

    def forget(self, families: set[str]) -> None:
        for family in families:
            del self.lanes[family], self._defined_by[family]
        self._models = {
            model: entry for model, entry in self._models.items() if entry[0].layout.plan.family not in families
        }

    def _config_for(self, model: str) -> PerModelConfig:
        config = self._source if isinstance(self._source, PerModelConfig) else self._source(model)
        if not isinstance(config, PerModelConfig):
            raise ValueError(f"the configuration for {model!r} must be a PerModelConfig, not {config!r}")
        return config

    def _check_agreement(self, family: str, model: str, config: PerModelConfig) -> None:
        """Different quotas are a live change only if the family's other model has changed too."""
        other = self._defined_by.get(family, model)
        if other == model:
            return
        try:
            theirs = self._config_for(other)
        except (LookupError, ValueError):  # That model has been retired.
            return
        if (theirs.model_family or other) == family and _limits(theirs) != _limits(config):
            raise ValueError(
                f"{model!r} and {other!r} share the model_family {family!r} but have different quotas; "
                "give them the same quotas or different families"
            )

    def _layout(self, family: str, config: PerModelConfig, shape: Shape | None = None) -> Layout:
        layout = Layout(family, config, self._options, shape)
        self._within("max_model_family_length", len(family), "characters in a family's name")
        self._within("max_metrics_per_family", len(layout.metric_set), "metrics in a family")
        self._within("max_metric_length", max(map(len, layout.metrics), default=0), "characters in a metric")
        return layout

    def _within(self, cap: str, count: int, things: str) -> None:
        limit = getattr(self._options, cap)
        if count > limit:
            raise CardinalityLimitExceededError(f"{count:,} {things} would pass {cap}={limit:,}")


def _limits(config: PerModelConfig) -> object:
    return config.quotas, config.max_concurrency
