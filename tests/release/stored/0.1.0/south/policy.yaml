# What this site will do for its coordinator. A change holds from the next request.
format: 1

models: [aiello, arx, biswas, biswas_forest, biswas_mlp, biswas_transformer, ensemble, floris_ffnn, floris_lstm,
  floris_svr, gru, gulesir, hybrid_gru, hybrid_lstm, hybrid_tcn, idriss, khadem, khadem_dense, khadem_lstm,
  khadem_pls, lstm, mayo, meijner, mirshekarian, mlp, mms, mmsz, munoz, persistence, physiology, saiti_arx,
  saiti_bagging, saiti_boosting, saiti_linear, saiti_svr, seq2seq, sun, tcn, top_k, zhu]
steps: [count, statistics, train, personalize, evaluate, deliver]

# No sum over fewer patients leaves the site. The sum over one patient would be that patient's own figures.
min_patients: 2
# Ids as `glucofed site check` lists them. They take no part, and get no model.
excluded_patients: []

# With 1 or more, the site demands masking: a sum leaves it only masked, among at least so many other sites.
min_masking_peers: 0
# Fingerprints, as `glucofed site check` shows them at each peer. With any, the site masks among those sites alone.
pinned_peers: []
# With a number, the site demands differential privacy, and refuses a run that would take its ledger past this budget.
max_epsilon: null
delta: 1.0e-5

max_request_mb: 16
max_batches: 2000  # of training, for one patient in one request
max_seconds: 1800  # for one request
threads: 1  # holds from the next start
