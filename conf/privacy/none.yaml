# The coordinator sees each site's sum.
mode: none
