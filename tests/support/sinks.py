from tokenweir import Telemetry


class Kept:
    """Telemetry that only keeps its events in a list."""

    def __init__(self, **options):
        self.events = []
        self.record = self.events.append
        self.telemetry = Telemetry(ledger=False, sinks=[self], **options)
