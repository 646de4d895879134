"""What users may do and what it costs: quotas, pull limits, metering, billing and alerts."""
