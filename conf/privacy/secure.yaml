mode: secure
