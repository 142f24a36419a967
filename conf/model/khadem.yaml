defaults:
  - /model@members.khadem_lstm: khadem_lstm
  - /model@members.khadem_dense: khadem_dense
  - /model@members.khadem_pls: khadem_pls
  - _self_

name: khadem
form: central  # or patient
components: 3
