# Dylewsky et al., unforced. Lengths are hours, as in the paper.
defaults:
  - dmd
  - _self_

frequencies: free
window: 4w
delays: 362h
kick: 1h
