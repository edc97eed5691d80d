# For an existing process work pool whose workers have pcm installed and can write to the folder.
# Set the pool, the folder (in two places, with no symbolic link in its path), and the cron to match
# daily_run and timezone in market.toml. Then:
#   prefect deploy --all --prefect-file deploy/prefect.yaml
name: pcm

pull:
  - prefect.deployments.steps.set_working_directory:
      directory: &folder /var/lib/pcm/market

deployments:
  # Also deletes the market's flow runs that are over 30 days old.
  - name: daily
    entrypoint: &flow pcm.market_flows.operate
    work_pool: &pool
      name: pcm
    parameters: {folder: *folder, daily: true}
    concurrency_limit: 1
    schedules:
      - cron: "0 10 * * *"
        timezone: America/New_York

  # Starts when a submission is accepted. `pcm submit` needs PREFECT_API_URL to send that event.
  - name: rerun
    entrypoint: *flow
    work_pool: *pool
    parameters: {folder: *folder}
    # The run that holds the slot looks again after each day, and once more when it has ended.
    concurrency_limit: {limit: 1, collision_strategy: CANCEL_NEW}
    triggers:
      - expect: [pcm.submission.accepted, pcm.rerun.needed]
        match:
          prefect.resource.id: pcm.market./var/lib/pcm/market/market.duckdb
        # A trigger ignores events for this long after it fires, so its run must wait as long.
        within: 2
        schedule_after: 2

  # Takes the inbox, releases days, and clears any day whose event was lost or that had none.
  - name: sweep
    entrypoint: *flow
    work_pool: *pool
    parameters: {folder: *folder}
    concurrency_limit: {limit: 1, collision_strategy: CANCEL_NEW}
    schedules:
      - interval: 120
