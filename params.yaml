# Every key is described in docs/parameters.md. A key that is left out keeps the value shown here.
seed: 0

data:
  source: sample  # sample (SYNTHETIC), eia (downloads the real survey), a path, or an http(s), s3 or database address
  query: null  # for a database, the SELECT that gives the table
  sha256: null  # refuse a file with any other hash
  url: https://www.eia.gov/consumption/residential/data/2020/csv/recs2020_public_v7.csv
  filter: null  # rows to keep, such as SOLAR != 1
  files: null  # where source is a folder: the names or patterns to read, if not every table in it
  sheet: null  # a name, a list, or "*"
  encoding: null
  decimal: null
  date_order: null  # dmy, mdy or ymd, for dates such as 01/02/2020
  missing: null  # codes such as [-99, refused], or a list for each column, as in {income: [-99]}
  part_rows: null  # Parquet with more rows is fitted in parts of about this size; null sizes them by their cells

# For your own data, set recipe to table and name your columns. A role may be a formula.
study:
  recipe: recs
  model: plm  # plm, ate, did, pliv or mediation
  task: state_postal  # null makes the table one task
  outcome: log(KWH)
  treatment: log(DOLLAREL / KWH)
  covariates: rest  # a list, rest or none
  instrument: []
  pre_outcome: null
  unit: null
  time: null
  control: null
  propensity: null  # for ate, a known chance of treatment: a number, a column or randomised
  trials: null  # for ate on a table of counts, the column of arms' sizes
  target: null  # for ate: all or treated
  contrast: null  # for ate: difference or ratio
  comparison: null  # for staggered did: never or not-yet
  sample: null  # for did: panel or cross-sections
  adopted: null  # for did, a column of first periods of treatment
  anticipation: null  # for did, the periods by which the effect may come early
  method: null  # for did where unit is the task: plain or synthetic
  base: null  # on a long panel, the periods that changes start from: auto, last or all
  mediator: []
  weights: null  # NWEIGHT for RECS's survey weights
  replicate_weights: []  # columns, or a pattern; RECS's own are used with NWEIGHT where the file has them
  replicate_scale: null  # the factor on their sum of squares, if the weights do not show it
  groups: null  # a column, or a list of two
  strata: null  # a survey's, within which the groups are its sampling units
  nest: []  # the larger places in which tasks lie, from the largest down
  mix: null  # common, or a file of covariates: effects are then for that one mix of people
  id: null
  estimate: null  # with std_error, for a table of summaries
  std_error: null
  categorical: []
  exclude: []
  allow: []  # columns to keep although they look like leaks
  leak_r2: 0.95
  standardise: false

# Read only by the recipe recs. Names may hold * and ?.
recs:
  keep: DOLLAREL > 0
  exclude:
    derived from bills or use:  # one a line, since some YAML parsers refuse a ? between brackets
      - KWH*
      - BTU*
      - DOL*
      - "*XBTU"
      - PERIOD*
      - CUFEET*
      - GALLON*
      - TOTALBTU*
      - TOTALDOL*
      - Z??AMOUNT
    survey weight: [NWEIGHT*]
    identifier: [DOEID]
    imputation flag: [Z*]
    redundant geography: [REGIONC, DIVISION, STATE_FIPS, state_postal, state_name]
  # Counts, measures and fully ordered scales. Every other column of a few codes is a category.
  numeric: [HDD*, CDD*, DBT*, GWT, TOT*, SQFTEST, SQFTRANGE, YEARMADERANGE, MONEYPY, EDUCATION, WINDOWS, BEDROOMS,
    NCOMBATH, NHAFBATH, OTHROOMS, DOOR1SUM, MONPOOL, MONTUB, NUM*, RANGE, COOKTOP, OVEN, MICRO, AMTMICRO, RCOOKUSE,
    ROVENUSE, COOKTOPUSE, OVENUSE, DWASHUSE, WASHLOAD, DRYRUSE, TVCOLOR, TVONW*, CABLESAT, COMBODVR, SEPDVR, INTSTREAM,
    PLAYSTA, DVD, VCR, TVAUDIOSYS, DESKTOP, ELPERIPH, CELLPHONE, TELLDAYS, SMARTSPK, TEMP*, LGTIN1TO4, LGTIN4TO8,
    LGTINMORE8, LGTOUTNITE, HHAGE, NHSLDMEM, ATHOME, NOHEATDAYS, NOACDAYS]
  ranges: {KWH: [1, 1000000], DOLLAREL: [0, 100000], NWEIGHT: [0, 1000000], HDD65: [0, 25000], CDD65: [0, 10000]}
  min_rows: 20
  max_missing: 0.1
  checks: true  # also fit the placebo, and the survey without solar homes
  fixed_charge: 10  # the placebo's dollars a month
  rate_noise: 0.15

validate:
  min_rows: 1
  max_missing: 0.75
  ranges: {}

# Limits on the columns of rest. Where null, the recipe recs takes the paper's 0.4, 1e-8 and 50, and a table has none.
screen:
  max_missing: null
  min_variance: null
  keep: null

nuisance:
  learner: auto  # auto, own, lightgbm or linear
  folds: 5  # a count, single, or a column
  repeats: 1
  clip: 0.01
  strict: false

pilot:
  kind: own  # own, plugin, or numbers by task

fuse:
  rule: auto  # auto, paper or fixed
  c_w: 0.1  # c_w, gamma, tau and epsilon are read by the rule paper
  gamma: 2
  tau: 10
  epsilon: 1.0e-12
  penalty: null  # read by the rule fixed
  scale: null  # sum, mean or precision
  solver: native

report:
  title: null
  outcome: null  # plain words for the outcome and the treatment
  treatment: null
  site: null  # your word for a task, such as school
  traits: []  # columns that are constant within a task, or those to take from traits_file
  traits_file: null  # a table with the task's column and a row for each task
  experiment: orthofuse
  level: 0.95  # of every interval
  weighting: auto  # the average to lead with; or tasks, rows, random effects, precision
  ids: false  # whether reports and messages may name single rows by their ids
  minimum_count: 10  # for orthofuse summarise: no smaller count leaves a site

check:
  replicates: 20  # of each test in orthofuse check

output:
  work: data
  reports: reports
  study: null  # a name, which gives this study folders of its own within those

compute:
  workers: null  # all cores
  dask: null  # a scheduler's address
  timeout: 60  # seconds for which a source may stall
