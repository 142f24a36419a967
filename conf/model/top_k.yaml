# Ranks the ten networks of Tena et al. 2021 on each patient's validation data, adds up the ranks, and takes the mean of
# the best.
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
k: 3  # how many networks it takes
form: central  # central fits a personal model to all patients' summed statistics, and patient to the patient's own
