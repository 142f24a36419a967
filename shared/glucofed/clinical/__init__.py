"""Clinical figures about a patient and their sensor, computed from the patient's records."""
