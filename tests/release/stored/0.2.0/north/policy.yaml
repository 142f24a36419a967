# This file sets which requests from the coordinator this site will answer. The coordinator cannot change it.
# Your changes apply from the next request. If this file cannot be read, the site refuses every request.
format: 2

# What the site does with a model that a run delivers. With `better`, it uses the model only where that beats the one
# in use, on the patient's own recent data. With `manual`, it waits for `glucofed site adopt`. `always` takes any model.
adopt: better

# The models that the site will train, the strategies whose client's part it will run, and the kinds of request that it
# will answer. The lists are fixed: add by hand what comes with a later version of glucofed, or with another package.
models: [aiello, arx, biswas, biswas_forest, biswas_mlp, biswas_transformer, ensemble, floris_ffnn, floris_lstm,
  floris_svr, gru, gulesir, hybrid_gru, hybrid_lstm, hybrid_tcn, idriss, khadem, khadem_dense, khadem_lstm,
  khadem_pls, lstm, mayo, meijner, mirshekarian, mlp, mms, mmsz, munoz, persistence, physiology, saiti_arx,
  saiti_bagging, saiti_boosting, saiti_linear, saiti_svr, seq2seq, sun, tcn, top_k, zhu]
strategies: [fedprox, ditto, fedper, scaffold]
steps: [count, statistics, train, personalize, evaluate, deliver]

# The site sends only sums: numbers added up over its patients. It refuses to send a sum over fewer patients than
# this, because a sum over one patient would be that patient's own figures.
min_patients: 2
# The ids of patients who must not take part, as `glucofed site check` lists them. They get no personal model,
# and lose any that they have. They stay on the ward page. To erase a patient, run `glucofed site forget`.
excluded_patients: []

# Set this to N to require secure aggregation with at least N other sites. The coordinator then sees only the total
# over the sites, and not this site's sum. With 0, the coordinator decides.
min_masking_peers: 1
# The key fingerprints of the sites that you trust. `glucofed site check` shows each site its own. If you list any,
# the site requires secure aggregation, and refuses it if a site that is not listed takes part. It then also shares the
# noise of differential privacy with them. Otherwise it adds all the noise itself.
pinned_peers: []
# Set max_epsilon to a number to require differential privacy, which adds random noise to every sum. The number is the
# privacy budget for all runs with noise together, calculated at this delta. Smaller values protect patients more.
# The site refuses a run that would exceed the budget.
max_epsilon: null
delta: 1.0e-5

# The site refuses a request larger than this many MB.
max_request_mb: 16
# The site refuses a request for more training batches per patient than this.
max_batches: 2000
# The site stops working on a request after this many seconds.
max_seconds: 1800
# The number of CPU threads for training. Restart `glucofed site start` to apply a change.
threads: 1
# Where networks train: cpu, cuda, or auto for a GPU if there is one.
device: cpu
