from .callbacks.base import Callback as Callback
from .simulation import simulate as simulate
from .studies.launch import study as study
from .sweeping import multirun as multirun
from .synthetic.hospitals import generate_hospitals as generate_hospitals
