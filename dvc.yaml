# Outputs persist, so that a failed or killed stage leaves the last good ones in place.
stages:
  ingest:
    cmd: orthofuse stage ingest
    # DVC cannot watch a database. So this stage looks at the inputs each time, and rebuilds only if they changed.
    # The section data is not among its params, since dvc.lock would then hold any secret in an address.
    always_changed: true
    deps: [src]
    params: [seed, study, recs, nuisance.folds, validate.ranges]
    outs:
      - data/snapshot: {persist: true}
      - data/ingest: {persist: true}
  validate:
    cmd: orthofuse stage validate
    deps: [src, data/ingest]
    params: [validate]
    outs:
      - data/validate: {persist: true}
  screen:
    cmd: orthofuse stage screen
    deps: [src, data/ingest, data/validate]
    params: [screen]
    outs:
      - data/screen: {persist: true}
  nuisance:
    cmd: orthofuse stage nuisance
    deps: [src, data/ingest, data/screen]
    params: [nuisance]
    outs:
      - data/nuisance: {persist: true}
  pilot:
    cmd: orthofuse stage pilot
    deps: [src, data/ingest, data/nuisance]
    params: [pilot]
    outs:
      - data/pilot: {persist: true}
  fuse:
    cmd: orthofuse stage fuse
    deps: [src, data/ingest, data/nuisance, data/pilot]
    params: [fuse]
    outs:
      - data/fuse: {persist: true}
  report:
    cmd: orthofuse stage report
    deps: [src, data/snapshot, data/ingest, data/screen, data/nuisance, data/pilot, data/fuse]
    params: [report, fuse]
    # Every file that any report can hold. One that a study does not have is left empty.
    outs:
      - reports/report.html: {persist: true}
      - reports/result.json: {persist: true}
      - reports/tasks.csv: {persist: true}
      - reports/clusters.csv: {persist: true}
      - reports/overall.csv: {persist: true}
      - reports/spread.csv: {persist: true}
      - reports/moderators.csv: {persist: true}
      - reports/explained.csv: {persist: true}
      - reports/nesting.csv: {persist: true}
      - reports/composition.csv: {persist: true}
      - reports/sensitivity.csv: {persist: true}
      - reports/influence.csv: {persist: true}
      - reports/influential_rows.csv: {persist: true}
      - reports/check.csv: {persist: true}
      - reports/events.csv: {persist: true}
      - reports/group_time.csv: {persist: true}
      - reports/paths.csv: {persist: true}
      - reports/donors.csv: {persist: true}
      - reports/looks.csv: {persist: true}
      - reports/looks_apart.csv: {persist: true}
      - reports/table.tex: {persist: true}
      - reports/table.md: {persist: true}
      - reports/candidates.csv: {persist: true}
      - reports/features.csv: {persist: true}
      - reports/left_out.csv: {persist: true}
      - reports/diagnostics.csv: {persist: true}
      - reports/tasks_placebo.csv: {persist: true}
      - reports/tasks_without_solar.csv: {persist: true}
      - reports/manifest.json: {persist: true}
      - reports/figures: {persist: true}
    metrics:
      - reports/metrics.json: {persist: true}
plots:
  - reports/tasks.csv: {template: scatter, x: own_estimate, y: robust_estimate, title: Robust against own estimates}
  - reports/candidates.csv: {x: clusters, y: criterion, title: Criterion by number of clusters}
  - reports/figures/forest.svg
