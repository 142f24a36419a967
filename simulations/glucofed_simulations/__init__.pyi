from .simulation import simulate as simulate
from .studies.launch import study as study
