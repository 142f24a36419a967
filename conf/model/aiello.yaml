# LSTMs over past and future inputs. It follows Tena et al. 2021, and has 101,249 parameters with a single output, as in
# the paper. Our future inputs are known at the origin: the basal rate, the insulin that will act in the next 30
# minutes, and the carbs of the last 30.
defaults:
  - common/network@_here_
  - _self_

name: aiello
