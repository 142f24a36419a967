"""The defaults of `Coordinator`. They have their own module so that `--help` can show them without loading Flower."""

PORT = 8443
CERTIFICATE_DAYS = 365
INVITATION_HOURS = 72
