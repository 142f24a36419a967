# Dilated recurrent layers. It follows Tena et al. 2021, and has 5,377 parameters with a single output, as in the paper.
defaults:
  - common/network@_here_
  - _self_

name: zhu
