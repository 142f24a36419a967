name: flower
fraction_train: 1.0
class_name: FedAvg  # any class of flwr.serverapp.strategy
options: {}  # its arguments, as strategy.options.NAME=VALUE
