# For an existing process work pool whose workers have pcm installed and can write to the folder.
# Set the pool, the folder, and the cron to match daily_run and timezone in market.toml. Then:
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

  # Takes the inbox, reruns changed days, catches up missed ones and releases them.
  - name: sweep
    entrypoint: *flow
    work_pool: *pool
    parameters: {folder: *folder}
    # The one that is running looks again after each day, so a second has nothing to do.
    concurrency_limit: {limit: 1, collision_strategy: CANCEL_NEW}
    schedules:
      - interval: 120
