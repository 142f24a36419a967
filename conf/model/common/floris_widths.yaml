# The inputs of the models of Floriš 2022. A width is the number of 15-minute steps that a model sees, and 0 leaves the
# input out.
widths:
  glucose: 8  # the readings
  carbs: 8  # the carbohydrates
  glycaemic_load: 0  # the logged load, or else that of the carbs at a medium glycaemic index
  bolus: 0  # the boluses
  on_board: 0  # insulin on board before the origin; a dose peaks at 55 minutes and acts for 300
  on_board_ahead: 8  # the same after the origin, from the doses given so far
  calories: 0  # the calories burnt
  long_dose: 1  # one value: the last long-acting dose
  daily_insulin: 0  # one value: the mean daily boluses of the last 6 days
  hour: 1  # one value: the time of day
