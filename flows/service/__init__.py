"""Running under Prefect: its server, the flows, and the service that is left alone."""
