# Each patient keeps the last layer as their own (Arivazhagan et al. 2019). The global model's stays as it started, so
# from random weights that model is of no use before it is personalised. The run trains all its rounds, since validation
# cannot choose one.
name: fedper
fraction_train: 1.0
