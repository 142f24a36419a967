# An LSTM and dense layers. It follows Tena et al. 2021, and has 13,491 parameters with a single output, as in the
# paper. The paper's text calls the dense layers sigmoid, and its table linear. We follow the table.
defaults:
  - common/network@_here_
  - _self_

name: idriss
