# For an existing process work pool whose workers have pcm installed and can write to the folder.
# Set the pool, the folder, and the cron to match daily_run and timezone in market.toml. Then:
#   prefect deploy --all --prefect-file deploy/prefect.yaml
name: pcm

pull:
  - prefect.deployments.steps.set_working_directory:
      directory: &folder /var/lib/pcm/market

deployments:
  - name: daily
    entrypoint: &flow flows.market_flows.operate
    work_pool: &pool
      name: pcm
    parameters: {folder: *folder, daily: true}
    schedules:
      - cron: "0 10 * * *"
        timezone: America/New_York

  # Takes the inbox, reruns changed days and catches up missed ones.
  - name: sweep
    entrypoint: *flow
    work_pool: *pool
    parameters: {folder: *folder}
    schedules:
      - interval: 120
