"""What a record says of the patient and the sensor, apart from any forecast."""
