defaults:
  - /model@members.saiti_arx: saiti_arx
  - /model@members.saiti_svr: saiti_svr
  - _self_

form: central  # or patient
iterated: false
members:
  saiti_arx:
    iterated: ${...iterated}
  saiti_svr:
    iterated: ${...iterated}
