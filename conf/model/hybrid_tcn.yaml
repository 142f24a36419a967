# tcn with the states and the forecast of the physiological model as further inputs. Each patient's fitted physiology
# stays at their site, and a global model uses the priors' medians in its place.
defaults:
  - hybrid_lstm@_here_
  - _self_

name: hybrid_tcn
