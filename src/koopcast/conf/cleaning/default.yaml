# Applied in order. These rules never change a value: they only turn a bad reading into a gap.
rules: [absurd, dropout, stuck, doubled_hour, spike]
# For the rules of cleaning=paper:
same_days: 4  # same_day: how many weeks to average
horizontal_threshold: 0.15  # horizontal: the largest allowed jump from both neighbours, as a share of them
vertical_threshold: 0.2  # vertical: the largest allowed relative distance from the week's mean at that time of day
