# The proposed model of Biswas 2024, which sees only the last 15 hours of glucose. Four encoders, each with
# self-attention and an LSTM, read the trend, the seasonal part, the dispersion and the last 5 hours.
#
# An exponential filter smooths the readings. The trend is the mean of the preceding hour, and the seasonal part is the
# rest. The dispersion is the standard deviation in blocks of 10 readings, of which the part above half of the largest
# is kept and smoothed.
#
# The thesis filters and decomposes each record as a whole, which lets later readings into the inputs, and scores
# against the filtered values. We filter within each window, and score against real readings. It gives no layer sizes,
# filter or length of the mean, so we chose those.
defaults:
  - common/network@_here_
  - _self_

name: biswas
hidden_size: 16  # the units of each encoder
dense_size: 64  # the units of the decoder
patch_steps: 5  # the readings in one step of a sequence; the thesis has 1, which is several times slower
