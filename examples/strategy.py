"""A strategy of your own, compared with federated averaging and with Flower's Krum on generated patients."""

import numpy as np
from flwr.serverapp.strategy import Krum

import glucofed
from glucofed.strategies import FedAvg
from glucofed_simulations import study


class TopK(FedAvg):
    """Sparse updates with error feedback (Stich et al. 2018): what a patient does not send, they keep for later."""

    share: float = 0.1
    server_learning_rate: float = 1.0

    def client_update(self, client):
        change, sent = super().client_update(client), {}
        for name, array in change.items():
            owed = array + client.state.get(name, 0)
            sent[name] = np.where(np.abs(owed) >= np.quantile(np.abs(owed), 1 - self.share), owed, 0)
            client.state[name] = owed - sent[name]
        return sent

    def server_update(self, server):
        step = self.server_learning_rate
        return {name: array + step * server.mean_change[name] for name, array in server.weights.items()}


if __name__ == "__main__":
    glucofed.register_strategy(TopK, "sparse", share=0.2)
    glucofed.register_strategy(Krum, "krum", num_malicious_nodes=1)
    settings = ("synthetic.patients=4", "synthetic.days=7", "rounds=5", "out=runs/strategies", "overwrite=true")
    results = study("strategies", "study.strategies=[fedavg,sparse,krum]", *settings)
    for score in results["scores"]:
        if (score["variant"], score["horizon_min"]) == ("global", 30):
            print(f"{score['condition']}: {score['rmse']:.1f} mg/dL on synthetic data")
