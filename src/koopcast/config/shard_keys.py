"""Keys that koopcast adds to the config of one shard of a fleet. A user never sets them, and no model keeps them."""

SHARD_NUMBER = "shard_number"  # each shard draws its own random numbers, so that the shards' paths can be summed
FLEET_SIZE = "fleet_size"  # the number of series in all the shards
