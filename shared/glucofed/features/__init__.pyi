from .inputs import INPUT_COUNT as INPUT_COUNT
from .inputs import INPUT_NAMES as INPUT_NAMES
from .logs import insulin_carb_history as insulin_carb_history
from .recent import glucose_history as glucose_history
from .recent import time_of_day as time_of_day
from .windows import HORIZONS_MIN as HORIZONS_MIN
