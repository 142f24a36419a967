# What `glucofed coordinator run` adds to run.yaml.
defaults:
  - _self_
  - run
  - override privacy: secure

min_sites: null  # the quorum of each exchange; null is a majority of the enrolled sites
wait_s: 60  # the longest wait for sites to connect
timeout_s: 900  # the longest wait for one exchange
