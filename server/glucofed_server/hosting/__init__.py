"""The coordinator as a service on a host of its own: its folder, certificates, enrolment, gateway and runs."""
