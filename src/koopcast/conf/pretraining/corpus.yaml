# How the shipped weights are made. docs/pretrained.md says where each file comes from.
defaults:
  - default
  - _self_

folder: ???
sources:
  - path: ${pretraining.folder}/us54_hourly.csv.gz
    metadata: ${pretraining.folder}/us54_series.csv
    until: 2018-06-30T00:00Z
    share: 0.32
  - {path: "${pretraining.folder}/corpus/cambridge.parquet", timezone: Europe/London, country: GB-ENG, share: 0.28}
  - {path: "${pretraining.folder}/corpus/brazil.parquet", timezone: America/Sao_Paulo, country: BR, share: 0.21}
  - {path: "${pretraining.folder}/corpus/britain.parquet", timezone: Europe/London, country: GB-ENG, share: 0.095}
  - {path: "${pretraining.folder}/corpus/germany.parquet", target: load, timezone: Europe/Berlin, country: DE, share: 0.07}
  - {path: "${pretraining.folder}/corpus/household.parquet", country: FR, share: 0.018}
  - {path: "${pretraining.folder}/corpus/steel.parquet", timezone: Asia/Seoul, country: KR, share: 0.007}
afresh: {width: 160, layers: 2, heads: 6}
simulated: 0.55
epochs: 20
batches_per_epoch: 500
learning_rate: 0.007
weight_decay: 0.15
