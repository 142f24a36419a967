# Three learners, stacked by partial least squares. It follows Tena et al. 2021, and has 369,810 parameters with a
# single output, as in the paper. That counts each learner twice, once for each of two horizons. The paper's are 30 and
# 60 minutes. Ours are the wanted one and 60, or 30 where 60 is wanted.
defaults:
  - /model@members.khadem_lstm: khadem_lstm
  - /model@members.khadem_dense: khadem_dense
  - /model@members.khadem_pls: khadem_pls
  - _self_

name: khadem
form: central  # central fits a personal model to all patients' summed statistics, and patient to the patient's own
components: 3  # the components of the stack
