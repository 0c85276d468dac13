stages:
  simulate:
    wdir: ../..
    cmd:
      - orthofuse simulate
      - cp reports/simulation/summary.csv pipelines/simulation/summary.csv
    deps: [src]
    params:
      - pipelines/simulation/params.yaml: [simulation]
    # Not cached, or `dvc pull` and `dvc checkout` would fail wherever this pipeline has not been run.
    outs:
      - reports/simulation: {persist: true, cache: false}
      - pipelines/simulation/summary.csv: {persist: true, cache: false}
