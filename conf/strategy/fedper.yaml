name: fedper
fraction_train: 1.0
