# The second ensemble of Tena et al. 2021: mms with zhu.
defaults:
  - /model@members.mirshekarian: mirshekarian
  - /model@members.meijner: meijner
  - /model@members.sun: sun
  - /model@members.zhu: zhu
  - _self_

name: mmsz
