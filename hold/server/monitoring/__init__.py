"""What a load balancer and Prometheus ask of a replica: readiness, and metrics."""
