defaults:
  - default
  - _self_

rules: []
