from .coordinator import Coordinator as Coordinator
