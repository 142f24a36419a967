# The ridge regression of Saiti 2024. A personal model is fitted to the patient's data alone.
defaults:
  - common/saiti@_here_
  - _self_

name: saiti_arx
ridge: 10.0  # the penalty on the coefficients
