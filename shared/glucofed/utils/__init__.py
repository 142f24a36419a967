"""Small tools that know nothing of glucose or federations."""
