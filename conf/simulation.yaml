# What a simulation adds to run.yaml.
defaults:
  - _self_
  - run

data: null  # a cohort: a published layout, a table with a patient column, or a folder of patients
attributes: null  # a table with a row for each patient, and columns such as site, age_years and sex
sites: null  # how many hospitals, or site for that attribute; null makes each patient a site, at most 20 with privacy
timeout_s: 3600  # the longest wait for one exchange, in seconds
device: cpu  # where networks train: cpu, cuda, or auto for a GPU if there is one

tensorboard: null  # a folder in which to log each round and the final scores; needs the extra of the same name
mlflow: null  # the same for MLflow, which also gets every setting

timezone: null  # the time zone of files that do not state it, such as Europe/London
date_order: null  # day-first or month-first, for files whose dates could be either
units: null  # mg/dL or mmol/L, for files that do not show it
columns: {}  # which column is which, as columns.glucose=NAME

synthetic:
  patients: null  # generate this many patients, in place of data
  days: 14  # the days of each generated patient

ray:
  address: null  # HOST:PORT of a running cluster; null starts Ray on loopback for this run
  workers: null  # Ray workers to start; null starts one for each core, up to one for each site
