name: scaffold
fraction_train: 1.0
