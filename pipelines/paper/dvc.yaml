# The paper's analysis of whichever source the main params.yaml names. Unchanged stages are reused within the run.
stages:
  paper:
    wdir: ../..
    cmd: orthofuse run --preset paper --set output.work=data/paper --set output.reports=reports/paper
    always_changed: true  # as is ingest in the main dvc.yaml
    deps: [src]
    params:
      - params.yaml: [seed, study, recs, validate, screen, nuisance, pilot, fuse, report]
      - pipelines/paper/params.yaml:
    # Not cached, or `dvc pull` and `dvc checkout` would fail wherever this pipeline has not been run.
    outs:
      - reports/paper/report.html: {persist: true, cache: false}
      - reports/paper/result.json: {persist: true, cache: false}
      - reports/paper/tasks.csv: {persist: true, cache: false}
      - reports/paper/clusters.csv: {persist: true, cache: false}
      # Not declared as metrics, or `dvc metrics diff` would complain wherever this pipeline has not been run.
      - reports/paper/metrics.json: {persist: true, cache: false}
