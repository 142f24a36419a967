defaults:
  - /model@members.mirshekarian: mirshekarian
  - /model@members.meijner: meijner
  - /model@members.gulesir: gulesir
  - /model@members.sun: sun
  - /model@members.idriss: idriss
  - /model@members.aiello: aiello
  - /model@members.zhu: zhu
  - /model@members.mayo: mayo
  - /model@members.munoz: munoz
  - /model@members.khadem: khadem
  - _self_

name: top_k
k: 3
form: central  # or patient
