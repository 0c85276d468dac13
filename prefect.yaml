# `python -m flows.serve` serves these deployments. Each run reads params.yaml afresh.
name: orthofuse
deployments:
  - name: weekly
    entrypoint: flows/analysis.py:analysis
    parameters: {}
    schedules:
      - cron: "0 6 * * 1"
        timezone: UTC
