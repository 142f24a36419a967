# The settings of `glucofed coordinator describe`.
defaults:
  - _self_
  - privacy: secure

out: null  # a folder for Table 1 as JSON, CSV and a page
overwrite: false  # replace an earlier description in out

min_sites: null  # how many sites must answer; null is a majority of the enrolled sites
wait_s: 60  # the longest wait for sites to connect
timeout_s: 900  # the longest wait for one exchange
