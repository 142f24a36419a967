defaults: [common/network@_here_, _self_]
name: tiny
learning_rate: 0.02
