# The least-squares meta-model of Saiti 2024.
defaults:
  - common/saiti_meta@_here_
  - _self_

name: saiti_linear
ridge: 10.0  # a small pull towards the members' mean, since their forecasts are much alike
