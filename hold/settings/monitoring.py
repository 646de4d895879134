"""The `monitoring` section."""

from hold.settings.fields import Duration, Section
from hold.settings.server import ListenAddress


class MonitoringSettings(Section):
    metrics_addr: ListenAddress | None = None
    drain_delay: Duration = 0
