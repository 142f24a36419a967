# The meta-models of Saiti 2024 combine saiti_arx and saiti_svr. They learn from those members' forecasts on the
# validation part, on which the members did not train. Set bolus for each member.
#
# Trees are fitted to the error of the members' mean, from a histogram of 672 cells for each horizon. It groups
# forecasts by the current reading, the members' mean and their disagreement, and gives the same least-squares tree as
# the single forecasts would. The thesis does not try form=central.
defaults:
  - /model@members.saiti_arx: saiti_arx
  - /model@members.saiti_svr: saiti_svr
  - _self_

form: central  # central fits a personal model to all patients' summed statistics, and patient to the patient's own
iterated: false  # true feeds the combined forecast back to the members every 15 minutes
members:
  saiti_arx:
    iterated: ${...iterated}
  saiti_svr:
    iterated: ${...iterated}
