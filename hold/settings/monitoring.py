"""The `monitoring` section."""

from hold.base.quantities import NO_TIME
from hold.settings.fields import DurationField, Section
from hold.settings.server import ListenAddress


class MonitoringSettings(Section):
    metrics_addr: ListenAddress | None = None
    drain_delay: DurationField = NO_TIME
