# @package _global_
defaults:
  - /studies
  - _self_
  - optional /preset/for_study: ${preset}_tena
  - override /preset: quick

study:
  models: [mirshekarian, meijner, gulesir, sun, idriss, aiello, zhu, mayo, munoz, khadem, mms, mmsz, top_k]
  federated: true
  seeds: 1
  validation_windows: 600
