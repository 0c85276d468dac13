stages:
  tune:
    wdir: ../..
    cmd: orthofuse tune
    deps: [src, data/nuisance, data/pilot]
    params:
      - params.yaml: [fuse.scale, fuse.solver]
      - pipelines/tuning/params.yaml: [tuning]
    # Not cached, or `dvc pull` and `dvc checkout` would fail wherever this pipeline has not been run.
    outs:
      - reports/tuning: {persist: true, cache: false}
