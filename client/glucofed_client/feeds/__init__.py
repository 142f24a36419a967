"""Following patients' Nightscout sites."""
