name: drift
share: 0.5
