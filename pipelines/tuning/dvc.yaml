stages:
  tune:
    wdir: ../..
    cmd: orthofuse tune
    deps: [src, data/nuisance, data/pilot]
    params:
      - params.yaml: [fuse.scale, fuse.solver]
      - pipelines/tuning/params.yaml: [tuning]
    outs:
      - reports/tuning: {persist: true}
