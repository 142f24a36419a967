"""The defaults of `Coordinator`, apart from it so that `--help` can show them without loading Flower."""

PORT = 8443
CERTIFICATE_DAYS = 365
INVITATION_HOURS = 72
