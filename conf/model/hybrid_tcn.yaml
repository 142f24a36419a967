defaults:
  - lstm@_here_
  - /model@members.physiology: physiology
  - _self_

name: hybrid_tcn
