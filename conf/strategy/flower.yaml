# Any strategy of Flower's. One that aggregates as its FedAvg, FedAvgM, FedAdagrad, FedAdam or FedYogi does works with
# masks and noise. Any other gets one reply for each site, and needs privacy=none. The coordinator then keeps the
# updates until the run ends, at 4 bytes for each weight, site and round.
#
# In a reply, num-examples is the site's number of patients, and train_loss is the global weights' mean squared error on
# its validation data. glucofed samples the sites itself. A strategy that sends settings to its clients, such as
# Flower's FedProx, stops the run, since they would not be applied.
name: flower
fraction_train: 1.0
class_name: FedAvg  # any class of flwr.serverapp.strategy
options: {}  # its arguments, as strategy.options.NAME=VALUE
