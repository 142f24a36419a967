# The first ensemble of Tena et al. 2021: the mean of its members.
defaults:
  - /model@members.mirshekarian: mirshekarian
  - /model@members.meijner: meijner
  - /model@members.sun: sun
  - _self_

name: mms
