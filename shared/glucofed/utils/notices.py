"""The disclaimers that are shown with results."""

RESEARCH_NOTICE = "Research software, never dosing advice."
SYNTHETIC_NOTICE = "Synthetic data: the patients behind these figures were generated, and say nothing of real people."
STARTER_NOTICE = "The starter model learnt from 76 people in five public data sets, and has no clinical validation."
TREATED_NOTICE = (
    "The forecast assumes that lows are treated and that insulin comes with food, as with the people from whom it "
    "learnt. It may therefore turn upwards while glucose is still falling."
)
