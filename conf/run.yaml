# What a simulation and a deployment have in common.
defaults:
  - model@baseline: arx
  - _self_
  - model: mlp
  - strategy: fedavgm
  - privacy: none
  - preset: standard
  - optional preset/for_model: ${preset}_${model}

out: null  # the run folder, which must be new or empty
overwrite: false  # replace an earlier run in out, once the new one is complete
seed: 0  # the random seed

baseline:
  monotone: false  # each patient's own ARX is only a yardstick, so it is a plain ridge regression
  clips_inputs: false  # likewise

start: auto  # the weights that a network or arx starts from: auto, starter, latest, random, or a model's folder
warm_rate_share: 0.12  # the share of the learning rate for a network that starts from trained weights
patience_rounds: 4  # stop after this many rounds without a gain on validation; null trains all, and keeps the last
global_head: true  # refit the shared head from summed statistics: first, and again if the rounds have gained
head_ridges: [8000, 2000, 500, 125]  # the penalties of that head, of which validation picks one or none
head_steps: 8  # with privacy=dp, the most steps on the head of a public start; null trains the whole network
evaluate:
  staying_out: true  # also score the starter model, personalised by each patient alone
  alone: true  # with staying_out, also score the run's own model as each patient would have it alone
  dose_response: true  # also measure how forecasts respond to an added bolus or meal
by: null  # the attributes to report by, as [site,sex,age_years:30:50]; null is the standard ones, or none with noise
hold_out: []  # the sites that have no part in training or validation, and are scored apart

# Training budgets, which the models' files refer to and a preset may change
alone_steps: 1000  # batches, when a network trains without a federation
epochs: null  # with a number, a published network trains alone or fine-tunes by epochs, and stops early
patience: 10  # epochs without a gain on validation data
max_windows: 1500  # the most windows of one patient, evenly spread, that an SVR or a forest is fitted to
sweeps: 2000  # how often the sampler updates each parameter of a physiological model

max_train_nodes: 64  # the most sites that train in one round, taking turns; null is no limit
clip_norm: auto  # the largest L2 norm of one update; auto follows from the learning rate or the noise; null is no limit
