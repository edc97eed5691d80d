"""Running a market unattended: Prefect's processes, the service, its status and its backups."""
