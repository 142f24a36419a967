# Control variates correct each patient's drift (Karimireddy et al. 2020, option II). The coordinator works out their
# mean from the mean change, so sites send nothing more than under fedavg. The paper's plain gradient descent is
# model.optimizer=sgd model.momentum=0. With Adam, the correction applies to Adam's steps.
name: scaffold
fraction_train: 1.0
