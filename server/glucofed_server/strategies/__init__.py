"""How the sites' updates become the next global model. Start with `fedavg`."""
