# Refreshes this study on a schedule, on a Prefect work pool. Install markcox where the pool's
# worker runs, set PREFECT_API_URL, and then run these in this folder:
#
#   export DO_NOT_TRACK=1
#   prefect work-pool create markcox --type process
#   prefect deploy --all
#   prefect worker start --pool markcox
#
# `markcox serve` is the simpler way if you have no Prefect server.
name: markcox

deployments:
  - name: refresh                  # give each study on a server a name of its own
    entrypoint: markcox.flows:refresh_study
    work_pool:
      name: markcox
    parameters:                    # paths are relative to the folder that you deploy from
      study: study.toml
      store: store
    schedules:
      - cron: "30 2 * * 1"         # 02:30 every Monday
        timezone: UTC
