# `python -m flows.serve` serves these deployments, and `prefect deploy --all` sends them to a work pool.
# Each run reads params.yaml afresh.
name: orthofuse
# A worker must run in the workspace itself, or the results would go with its temporary folder.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: "{{ $PWD }}"
deployments:
  - name: weekly
    entrypoint: flows/analysis.py:analysis
    parameters: {}
    schedules:
      - cron: "0 6 * * 1"
        timezone: UTC
