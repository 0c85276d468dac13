stages:
  simulate:
    wdir: ../..
    cmd:
      - orthofuse simulate
      - cp reports/simulation/summary.csv pipelines/simulation/summary.csv
    deps: [src]
    params:
      - pipelines/simulation/params.yaml: [simulation]
    outs:
      - reports/simulation: {persist: true}
      - pipelines/simulation/summary.csv: {persist: true, cache: false}
