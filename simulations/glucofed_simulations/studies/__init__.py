"""Studies: many models or federations on one cohort. Each is a file in conf/study, and a module of that name here."""
