"""HL7's guide for continuous glucose monitoring, version 1.0.0, on FHIR R4."""
