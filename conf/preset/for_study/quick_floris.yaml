# @package _global_
# One patient leaves time for more.
alone_steps: 900
max_windows: 3000
