defaults:
  - _self_
  - run

data: null  # a cohort: a published layout, a table with a patient column, or a folder of patients
sites: null  # group the patients into this many hospitals; null gives each patient a node
timeout_s: 3600  # the longest wait for one exchange

# What the files leave open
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
  workers: null  # of the embedded Ray; null takes one for each core, up to one for each node
