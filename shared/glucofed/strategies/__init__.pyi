from .base import Client as Client
from .base import Server as Server
from .fedavg import FedAvg as FedAvg
