"""Making a model one patient's own: in a run, in a study, and afresh each day."""
