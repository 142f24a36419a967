# Secure aggregation: masks hide each site's sum, and the coordinator sees only the total.
mode: secure
