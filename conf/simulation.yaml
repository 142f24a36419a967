defaults:
  - _self_
  - run

data: null  # a cohort: a published layout, a table with a patient column, or a folder of patients
sites: null  # group the patients into this many hospitals; null makes each patient a site
timeout_s: 3600  # the longest wait for one exchange
device: cpu  # where networks train: cpu, cuda, or auto for a GPU if there is one

# Folders in which to log each round and the final scores. They need the extras of the same names.
tensorboard: null
mlflow: null

# For data files that do not state these themselves
timezone: null
date_order: null
units: null
columns: {}  # which column is which, as columns.glucose=NAME

# A generated cohort, in place of data
synthetic:
  patients: null
  days: 14

ray:
  address: null  # HOST:PORT of a running cluster; null starts Ray on loopback for this run
  workers: null  # Ray workers to start; null starts one for each core, up to one for each site
