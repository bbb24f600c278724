# How the shipped weights are made. docs/pretrained.md says where each file comes from.
defaults:
  - default
  - _self_

folder: ???
sources:
  - path: ${pretraining.folder}/us54_hourly.csv.gz
    metadata: ${pretraining.folder}/us54_series.csv
    until: 2018-06-30T00:00Z
    share: 0.2
  - {path: "${pretraining.folder}/corpus/cambridge.parquet", timezone: Europe/London, country: GB-ENG, share: 0.2}
  - {path: "${pretraining.folder}/corpus/brazil.parquet", timezone: America/Sao_Paulo, country: BR, share: 0.2}
  - {path: "${pretraining.folder}/corpus/britain.parquet", timezone: Europe/London, country: GB-ENG, share: 0.095}
  - {path: "${pretraining.folder}/corpus/household.parquet", country: FR, share: 0.014}
  - {path: "${pretraining.folder}/corpus/steel.parquet", timezone: Asia/Seoul, country: KR, share: 0.006}
  - path: ${pretraining.folder}/corpus/germany.parquet
    target: load
    covariates: [temperature]
    timezone: Europe/Berlin
    country: DE
    share: 0.05
  - path: ${pretraining.folder}/corpus/us_weather.parquet
    target: load
    covariates: [temperature, dew_point]
    metadata: ${pretraining.folder}/us54_series.csv
    share: 0.115
  - path: ${pretraining.folder}/corpus/norway.parquet
    target: load
    covariates: [temperature, irradiance, wind_speed]
    timezone: Europe/Oslo
    country: "NO"
    share: 0.12
weather:
  path: ${pretraining.folder}/corpus/weather_only.parquet
  covariates: [temperature, dew_point, irradiance, cloud_cover, wind_speed]
afresh: {width: 192, layers: 2, heads: 6, observables: 24}
simulated: 0.6
epochs: 16
batches_per_epoch: 1000
batch_size: 160
learning_rate: 0.005
weight_decay: 0.12
