"""SCAFFOLD (Karimireddy et al. 2020): control variates correct each patient's drift from the common direction.

A patient's control variate is the mean direction of their own steps (the paper's option II), and the server's is the
mean over all patients. Each step is corrected by their difference. With plain SGD this is the paper's method, and with
Adam the directions are those of Adam's steps.

The paper's clients also send the change to their control variate. It follows from the change to the weights, so the
server works out its mean instead, and nothing more leaves a site.
"""

from glucofed.strategies.base import Client, Server, zeros_like
from glucofed.strategies.fedavg import FedAvg
from glucofed.utils.arrays import Arrays


class Scaffold(FedAvg):
    def client_update(self, client: Client) -> Arrays:
        common, own = client.broadcast or zeros_like(client.weights), client.state or zeros_like(client.weights)
        correction = {name: common[name] - own[name] for name in own}
        change = client.change_to(client.train(client.weights, correction=correction))
        client.state = {name: -correction[name] - change[name] / client.rate_sum for name in own}
        return change

    def server_update(self, server: Server) -> Arrays:
        server.broadcast = {
            name: common - server.participation * (common + server.mean_change[name] / server.rate_sum)
            for name, common in (server.broadcast or zeros_like(server.weights)).items()
        }
        return super().server_update(server)
