widths:  # steps of 15 minutes; 0 leaves a feature out
  glucose: 8
  carbs: 8
  glycaemic_load: 0
  bolus: 0
  on_board: 0
  on_board_ahead: 8
  calories: 0
  long_dose: 1
  daily_insulin: 0
  hour: 1
